format: 2
io_modes: 1
loops: [112 ns]
time_step: 56 ns
variables:
  split: {train: [0 %, 50 %], start: 20 %}
  Pump: {train: [0 dB, 2 dB], start: 1 dB, error: 0.1 dB}
  kept: {train: [0.7, 1.0], start: 0.9, prior: [0.96, 0.01]}
parts:
  - {part: beam_splitter, wires: [0, 1], theta: asin(sqrt(split)), phi: 0.0}
  - {part: squeezer, wires: [1], r: pump, phi: 0.0}
  - {part: phase_shifter, wires: [1], phi: {train: [0 deg, 180 deg], start: 90 deg}}
  - {part: loss, wires: [1], efficiency: kept^2, thermal_photons: 0.0}
  - {part: loss, wires: [0], efficiency: -0.5 dB, thermal_photons: 0.0}
  - {part: delay, wires: [0], steps: 0.168 us}

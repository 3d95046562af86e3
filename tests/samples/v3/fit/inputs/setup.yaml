format: 2
io_modes: 1
loops: [1]
time_step: 10 ps
variables:
  coupling: {train: [0 %, 100 %]}
  phase: {train: true}
  kept: {train: [0 %, 100 %], start: 80 %}
parts:
  - {part: beam_splitter, wires: [0, 1], theta: asin(sqrt(coupling)), phi: 0.0}
  - {part: phase_shifter, wires: [1], phi: phase}
  - {part: loss, wires: [1], efficiency: kept, thermal_photons: 0.0}

format: 2
io_modes: 1
loops: [1]
time_step: 20 ps
variables:
  carrier: 193.4 THz
parts:
  - {part: beam_splitter, wires: [0, 1], theta: 0.7656414283344776, phi: 0.0}
  - {part: phase_shifter, wires: [1], phi: 1.2663697451390725}
  - {part: phase_shifter, wires: [0], phi: 2.3702462237019377}

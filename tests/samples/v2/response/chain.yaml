format: 1
io_modes: 1
loops: [1]
parts:
  - {part: beam_splitter, wires: [0, 1], theta: 1.3103608885208637, phi: 0.0}
  - {part: phase_shifter, wires: [1], phi: -1.5861883894156745}
  - {part: phase_shifter, wires: [0], phi: 1.5843512572184482}

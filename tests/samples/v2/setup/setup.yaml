format: 1
io_modes: 1
loops: [2]
parts:
  - {part: beam_splitter, wires: [0, 1], theta: {train: [0.0, 1.5707963267948966], start: 1.1172942148974483, error: 0.02}, phi: 0.0}
  - {part: squeezer, wires: [1], r: {train: [0.0, 0.6], start: 0.5686907137151223}, phi: 0.0}
  - {part: phase_shifter, wires: [1], phi: {train: true, start: 1.9182176812423137, error: 0.2}}
  - {part: loss, wires: [1], efficiency: 0.9, thermal_photons: 0.0}

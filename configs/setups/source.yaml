format: 1
name: A squeezer in a fibre loop, with a phase that drifts
io_modes: 1
loops: [2]
parts:
  - {part: beam_splitter, wires: [0, 1], theta: {train: [0, pi/2], error: 0.02}}
  - {part: squeezer, wires: [1], r: {train: [0, 0.6]}}
  - {part: phase_shifter, wires: [1], phi: {train: true, error: 0.2}}
  - {part: loss, wires: [1], efficiency: 0.9}

format: 1
name: 2D cluster state, after Larsen et al. (2019)
note: >
  With wires 0 and 1 as A and B, xA[k] + xB[k] - xA[k+1] - xB[k+1] - xA[k+12] + xB[k+12]
  - xA[k+13] + xB[k+13] has variance 8 exp(-2r).
io_modes: 2
parts:
  - {part: squeezer, wires: [0], r: 1}
  - {part: squeezer, wires: [1], r: -1}
  - {part: beam_splitter, wires: [0, 1]}
  - {part: delay, wires: [1], steps: 1}
  - {part: beam_splitter, wires: [0, 1]}
  - {part: delay, wires: [1], steps: 12}
  - {part: beam_splitter, wires: [0, 1]}

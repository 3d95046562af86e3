format: 1
name: 1D cluster state, after Yokoyama et al. (2013)
note: xA[k] + xB[k] + xA[k+1] - xB[k+1] has variance 4 exp(-2r), with wires 0 and 1 as A and B.
io_modes: 2
parts:
  - {part: squeezer, wires: [0], r: -1}
  - {part: squeezer, wires: [1], r: 1}
  - {part: beam_splitter, wires: [0, 1]}
  - {part: delay, wires: [1], steps: 1}
  - {part: beam_splitter, wires: [0, 1]}

format: 1
name: EPR pairs from one loop, after Takeda et al. (2019)
note: x[3] - x[4] and p[3] + p[4] have variance 2 exp(-2r).
io_modes: 1
loops: [1]
parts:
  - {part: squeezer, wires: [0], r: 1}
  - {part: beam_splitter, wires: [0, 1], theta: [pi/2, pi/4]}
  - {part: phase_shifter, wires: [1], phi: [pi/2, 0]}

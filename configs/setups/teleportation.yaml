format: 1
name: Teleportation, after Braunstein and Kimble (1998)
note: Wire 2 leaves with the input of wire 0, plus noise of variance 2 exp(-2r).
io_modes: 3
parts:
  - {part: squeezer, wires: [1], r: -1}
  - {part: squeezer, wires: [2], r: 1}
  - {part: beam_splitter, wires: [1, 2]}
  - {part: beam_splitter, wires: [0, 1]}
  - {part: feedforward, wires: [0, 2], gain_x: sqrt(2)}
  - {part: feedforward, wires: [1, 2], angle: pi/2, gain_p: sqrt(2)}

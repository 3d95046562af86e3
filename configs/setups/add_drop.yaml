name: An add-drop ring with unknown couplers, phase and loss
note: >-
  Wire 0 is the input and the through port, and wire 1 the add and the drop port.
  As output and input, the through spectrum is wires 0 0, and the drop spectrum wires 1 0.
io_modes: 2
loops: [1]
time_step: 10 ps
variables:
  coupling: {train: [0 %, 100 %]}
  drop_coupling: {train: [0 %, 100 %]}
  phase: {train: true}
  kept: {train: [0 %, 100 %], start: 80 %}  # Of a whole round trip.
parts:
  # Half of the loss lies between the couplers. Half of the phase and of the delay does too, but
  # no power can tell, so the drop port's amplitude is taken without them.
  - {part: beam_splitter, wires: [0, 2], theta: asin(sqrt(coupling))}
  - {part: loss, wires: [2], efficiency: sqrt(kept)}
  - {part: beam_splitter, wires: [1, 2], theta: asin(sqrt(drop_coupling))}
  - {part: loss, wires: [2], efficiency: sqrt(kept)}
  - {part: phase_shifter, wires: [2], phi: phase}

name: A degenerate OPO on resonance, below its threshold
note: >-
  With x the pump_ratio and g half the linewidth, its noise spectra are
  1 -+ 4 efficiency x / ((1 +- x)^2 + (f / g)^2). Angle 0 is the squeezed quadrature.
  The time step is no round trip. It is only short enough for that formula to hold.
io_modes: 1
loops: [1]
time_step: 1 ps
variables:
  efficiency: {train: [0 %, 100 %], start: 80 %}  # All of it: escape, path and detector.
  linewidth: {train: [0.1 MHz, 1000 MHz], start: 20 MHz}  # The full width, without a pump.
  threshold: {train: [1 mW, 5000 mW], start: 200 mW}
  jitter: {train: [0 mrad, 500 mrad], start: 20 mrad}  # The rms phase jitter, for records to name.
  pump: 50 mW  # Each record gives its own.
  pump_ratio: sqrt(pump / threshold)
  # At this pump and at zero frequency, without jitter.
  squeezing: -10 dB * log10(1 - 4 * efficiency * pump_ratio / (1 + pump_ratio)^2)
  antisqueezing: 10 dB * log10(1 + 4 * efficiency * pump_ratio / (1 - pump_ratio)^2)
parts:
  # The field decays by cos(theta) = exp(-pi linewidth time_step). This form keeps its digits.
  - {part: beam_splitter, wires: [0, 1], theta: 2 * atan(sqrt(tanh(pi * linewidth * time_step / 2)))}
  - {part: squeezer, wires: [1], r: pi * linewidth * time_step * pump_ratio}
  - {part: loss, wires: [0], efficiency: efficiency}

format: 2
io_modes: 1
loops: [1]
time_step: 1 ps
variables:
  efficiency: {train: [0 %, 100 %], start: 80 %}
  linewidth: {train: [0.1 MHz, 1000 MHz], start: 20 MHz}
  threshold: {train: [1 mW, 5000 mW], start: 200 mW}
  jitter: {train: [0 mrad, 500 mrad], start: 20 mrad}
  pump: 50 mW
  pump_ratio: sqrt(pump / threshold)
  squeezing: -10 dB * log10(1 - 4 * efficiency * pump_ratio / (1 + pump_ratio)^2)
  antisqueezing: 10 dB * log10(1 + 4 * efficiency * pump_ratio / (1 - pump_ratio)^2)
parts:
  - {part: beam_splitter, wires: [0, 1], theta: 2 * atan(sqrt(tanh(pi * linewidth * time_step / 2))), phi: 0.0}
  - {part: squeezer, wires: [1], r: pi * linewidth * time_step * pump_ratio, phi: 0.0}
  - {part: loss, wires: [0], efficiency: efficiency, thermal_photons: 0.0}

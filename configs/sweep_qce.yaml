# qornn sweep configs/sweep_qce.yaml
task: qce
model:
  restarts: 20
grid:
  model.memory_modes: [1, 2, 3, 4]
  model.loop_efficiency: [1, 0.7]

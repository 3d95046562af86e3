# qornn qce --config configs/qce.yaml
task: qce
seed: 0
model:
  memory_modes: 5
  delay: best
  loop_efficiency: 0.95
trainer:
  max_steps: 1000

# qornn qce --config configs/demo.yaml
format: 2
task: qce
model:
  channel: ring.csv
  circuit: chain
  memory_modes: 3

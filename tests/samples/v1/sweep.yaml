format: 1
task: stqm
model:
  restarts: 2
grid:
  seed: [0, 1]

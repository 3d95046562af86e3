format: 2
task: entangler
seed: 0
start_from: null
model:
  memory_modes: 1
  spacing: 1
  transient: null
  max_squeezing_db: null
  restarts: 3
  circuit: symplectic
  loop_efficiency: 1.0
  loop_thermal_photons: 0.0
  learning_rate: 0.02
trainer:
  max_steps: null
  max_epochs: null
  check_val_every_n_epoch: null
  accelerator: cpu
  devices: 1
  enable_progress_bar: false
  race: true

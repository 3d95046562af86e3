format: 2
task: superadditivity
seed: 0
start_from: null
model:
  memory_modes: 1
  mean_photons: 1.0
  correlation: 0.7
  snr: 3.0
  channel_uses: 4
  max_squeezing_db: null
  restarts: 3
  circuit: symplectic
  loop_efficiency: 1.0
  loop_thermal_photons: 0.0
  learning_rate: 0.05
trainer:
  max_steps: null
  max_epochs: null
  check_val_every_n_epoch: null
  accelerator: cpu
  devices: 1
  enable_progress_bar: false
  race: true

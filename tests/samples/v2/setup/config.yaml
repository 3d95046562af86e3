format: 2
task: entangler
seed: 0
start_from: null
model:
  memory_modes: 1
  spacing: 2
  transient: null
  max_squeezing_db: null
  restarts: 2
  circuit:
    format: 1
    io_modes: 1
    loops:
    - 2
    parts:
    - part: beam_splitter
      wires:
      - 0
      - 1
      theta:
        train:
        - 0.0
        - 1.5707963267948966
        error: 0.02
      phi: 0.0
    - part: squeezer
      wires:
      - 1
      r:
        train:
        - 0.0
        - 0.6
      phi: 0.0
    - part: phase_shifter
      wires:
      - 1
      phi:
        train: true
        error: 0.2
    - part: loss
      wires:
      - 1
      efficiency: 0.9
      thermal_photons: 0.0
  loop_efficiency: 1.0
  loop_thermal_photons: 0.0
  learning_rate: 0.02
trainer:
  max_steps: 10
  max_epochs: null
  check_val_every_n_epoch: null
  accelerator: cpu
  devices: 1
  enable_progress_bar: true
  race: false

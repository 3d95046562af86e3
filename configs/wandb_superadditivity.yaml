# wandb sweep configs/wandb_superadditivity.yaml, then run the 'wandb agent' command that it prints.
program: train.py
command: ["${env}", "${interpreter}", "${program}", superadditivity, "${args}"]
method: grid
metric: {name: gain, goal: maximize}
parameters:
  model.correlation: {values: [0.5, 0.7, 0.9]}
  model.mean_photons: {values: [0.3, 1, 3]}

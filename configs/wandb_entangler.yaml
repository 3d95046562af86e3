# wandb sweep configs/wandb_entangler.yaml, then run the 'wandb agent' command that it prints.
program: train.py
command: ["${env}", "${interpreter}", "${program}", entangler, "${args}"]
method: grid
metric: {name: log_negativity, goal: maximize}
parameters:
  model.max_squeezing_db: {values: [null, 1, 3]}
  model.memory_modes: {values: [1, 2, 3]}
  model.spacing: {values: [1, 2, 3]}

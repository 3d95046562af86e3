# wandb sweep configs/wandb_stqm.yaml, then run the 'wandb agent' command that it prints.
program: train.py
command: ["${env}", "${interpreter}", "${program}", stqm, "${args}"]
method: grid
metric: {name: fidelity, goal: maximize}
parameters:
  model.io_modes: {values: [1, 2]}
  model.memory_modes: {values: [1, 2, 4]}
  model.circuit: {values: [orthogonal, reservoir]}

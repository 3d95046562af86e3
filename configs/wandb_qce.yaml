# wandb sweep configs/wandb_qce.yaml, then run the 'wandb agent' command that it prints.
program: train.py
command: ["${env}", "${interpreter}", "${program}", qce, "${args}"]
method: bayes
metric: {name: fidelity, goal: maximize}
parameters:
  model.memory_modes: {values: [1, 2, 3, 4, 5]}
  model.delay: {value: best}
  model.learning_rate: {distribution: log_uniform_values, min: 0.003, max: 0.3}
run_cap: 30

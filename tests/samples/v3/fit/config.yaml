format: 1
task: fit
seed: 0
starts: null
setup: inputs/setup.yaml
records:
- {transmission: inputs/1/ring_sweep.csv, channel: through}

format: 2
task: fit
seed: 0
starts: 6
setup: inputs/setup.yaml
records:
- {noise_spectrum: inputs/1/x_50mW.csv, vacuum: inputs/2/shot.csv, dark: inputs/3/dark.csv,
  jitter: jitter}
- noise_spectrum: inputs/4/p_50mW.csv
  angle: 90deg
  skip: ['3']
  vacuum: inputs/2/shot.csv
  dark: inputs/3/dark.csv
  jitter: jitter
- noise_spectrum: inputs/5/x_90mW.csv
  variables: {pump: 90mW}
  vacuum: inputs/2/shot.csv
  dark: inputs/3/dark.csv
  jitter: jitter

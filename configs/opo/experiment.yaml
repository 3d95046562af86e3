setup: ../setups/opo.yaml
records:
  - {noise_spectrum: x_20mW.csv, variables: {pump: 20 mW}}
  - {noise_spectrum: x_50mW.csv, variables: {pump: 50 mW}}
  - {noise_spectrum: x_90mW.csv, variables: {pump: 90 mW}}
  - {noise_spectrum: p_20mW.csv, variables: {pump: 20 mW}, angle: 90 deg}
  - {noise_spectrum: p_50mW.csv, variables: {pump: 50 mW}, angle: 90 deg}
  - {noise_spectrum: p_90mW.csv, variables: {pump: 90 mW}, angle: 90 deg}

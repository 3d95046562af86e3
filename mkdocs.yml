site_name: qornn-torch
site_description: Differentiable quantum optics for PyTorch
use_directory_urls: false  # A browser opens no index.html for a folder on disk.

theme:
  name: material
  font: false  # Web fonts would be fetched.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.integrate]
  palette: {primary: indigo}

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Concepts: concepts.md
      - Conventions: conventions.md
  - Guides:
      - Describe a setup: setups.md
      - Predict what detectors see: detectors.md
      - Photons and cats: photons.md
      - Fit your device: fitting.md
      - Real instruments: instruments.md
      - Undo a channel: channels.md
      - Train: training.md
      - Write a task: own-task.md
      - Embed in PyTorch: embedding.md
      - Measurement and feedback: feedback.md
      - Reservoir studies: reservoirs.md
      - Run sweeps: sweeps.md
      - Go to hardware: hardware.md
  - The paper's tasks:
      - Memory: tasks/stqm.md
      - Channel equalization: tasks/qce.md
      - Entangler: tasks/entangler.md
      - Superadditivity: tasks/superadditivity.md
      - Reservoir baseline: tasks/reservoir.md
      - Reproducing the paper: results.md
  - Reference:
      - Public names: api.md
      - API:
          - States and measures: api/states.md
          - Circuits: api/circuits.md
          - Parts and settings: api/optics.md
          - Blocks: api/blocks.md
          - Tasks and training: api/training.md
          - Fits: api/lab.md
          - Reservoirs: api/reservoirs.md
          - Photons: api/fock.md
          - Plots: api/plots.md
          - Files: api/files.md
          - Hardware: api/hardware.md
          - Errors: api/errors.md
      - File formats: formats.md
      - Performance: performance.md
      - Architecture: architecture.md
      - Contributing: repository/CONTRIBUTING.md

not_in_nav: /repository/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - website/formulas.py
  - website/offline.py
  - website/public_names.py
  - website/repository.py

extra_css: [assets/manual.css]
extra:
  polyfills: [assets/search_from_disk.js]

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/.]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            members: false  # A page lists the public ones.
            heading_level: 3
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}

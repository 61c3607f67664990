site_name: jaxdice
strict: true
theme:
  name: material
  font: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: true, warn_missing_types: false}
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
markdown_extensions: [pymdownx.superfences, tables]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Fitting:
      - fitting.md
      - files.md
      - designs.md
      - after.md
      - statnet.md
      - ising-networks.md
      - own-model.md
      - numpyro.md
      - accuracy.md
  - Research:
      - studies.md
      - estimators.md
      - extending.md
      - anchored.md
      - many.md
      - paper.md
  - Running:
      - configs.md
      - runs.md
      - speed.md
  - api.md
  - architecture.md

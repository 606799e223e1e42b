site_name: spldv_py
site_description: Spatial models for binary, ordered and censored outcomes, counts, choices and adoption times
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Start:
      - index.md
      - tutorial.md
      - choosing.md
      - coming-from-r.md
      - other-r-packages.md
      - col-old.md
  - Inputs:
      - weights-and-data.md
      - spdep.md
      - networks.md
      - formulas.md
  - Models:
      - likelihood.md
      - ordered.md
      - censored.md
      - counts.md
      - choice.md
      - selection.md
      - unseen.md
      - sarar.md
      - endogenous.md
      - panels.md
      - dynamics.md
      - groups-and-scale.md
      - gmm.md
      - transition.md
      - bayes.md
      - system.md
      - duration.md
  - After the fit:
      - impacts.md
      - prediction.md
      - checking.md
      - tests-and-tables.md
      - simulation.md
  - Reference:
      - api.md
      - methods.md
      - performance.md
      - validation.md
      - validation-samplers.md
      - platforms.md
      - architecture.md
      - references.md

validation:
  anchors: warn
  omitted_files: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js

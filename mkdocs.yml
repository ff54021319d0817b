site_name: pypsa_learning
site_description: Endogenous technology learning for PyPSA and linopy
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - Start: index.md
  - The way through:
      - The idea: idea.md
      - A first study: notebooks/first-study.md
      - Pathways: pathways.md
      - PyPSA-Eur: pypsa-eur.md
      - Choosing parameters: choosing-parameters.md
      - Ways to solve: ways-to-solve.md
      - Results: results.md
      - Compare and sweep: studies.md
      - A policy study: notebooks/a-policy-study.md
  - Go further:
      - A sector-coupled pathway: notebooks/sector-coupled-pathway.md
      - The pace of building: growth.md
      - Fit and forecast: forecasts.md
      - By period: by-period.md
      - Plans that adapt: adaptive.md
      - Coming from other models: coming-from.md
  - Look up:
      - Troubleshooting: troubleshooting.md
      - Glossary: glossary.md
      - Parameters: parameters.md
      - Rules for pathways: pathway-rules.md
      - Presets: presets.md
      - Parameter files: file-formats.md
      - Stored networks: stored-networks.md
      - Command line: command-line.md
      - Solvers: solvers.md
      - API: api.md
      - Limits: limits.md
      - Versions: versions.md
  - Understand:
      - Formulation: formulation.md
      - Methods: methods.md
      - Evidence: evidence.md
      - Benchmark: benchmark.md
      - Architecture: architecture.md
extra_css:
  - style.css
hooks:
  - docs/notebooks/render.py
  - docs/equations.py
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            members_order: source
            heading_level: 3

site_name: pypsa_learning
site_description: Endogenous technology learning for PyPSA and linopy
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - Start: index.md
  - Notebooks:
      - A first study: notebooks/first-study.md
      - A sector-coupled pathway: notebooks/sector-coupled-pathway.md
  - Guides:
      - Methods: methods.md
      - Solvers: solvers.md
      - Coming from other models: coming-from.md
      - Pathways: pathways.md
      - Myopic runs and PyPSA-Eur: pypsa-eur.md
      - Compare, forecast and sweep: studies.md
      - A study under uncertainty: uncertain-rate.md
      - Command line: command-line.md
      - Troubleshooting: troubleshooting.md
  - Reference:
      - Formulation: formulation.md
      - Parameters and results: parameters.md
      - Presets: presets.md
      - Parameter files: file-formats.md
      - Stored networks: stored-networks.md
      - API: api.md
      - Limits: limits.md
      - Versions: versions.md
      - Benchmark: benchmark.md
      - Cross-check against SCIP: crosscheck.md
      - Architecture: architecture.md
extra_css:
  - notebooks/output.css
hooks:
  - docs/notebooks/render.py
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
markdown_extensions:
  - tables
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

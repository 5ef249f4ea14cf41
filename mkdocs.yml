site_name: vrjax
strict: true
use_directory_urls: false
hooks: [.ci/site_hooks.py]
theme:
  name: material
  font: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            inherited_members: true
            docstring_options:
              warnings: false
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
validation:
  anchors: warn
nav:
  - index.md
  - Overview: project/README.md
  - tutorial.md
  - How to:
      - signs-and-units.md
      - commands.md
      - potentials.md
      - scattering.md
      - files.md
      - measuring.md
      - fitting.md
      - maps.md
      - recipes.md
      - scans.md
      - design.md
      - ring.md
      - radiation.md
      - xsuite.md
  - Look up:
      - results.md
      - reference.md
      - project/data/README.md
      - project/CHANGELOG.md
  - Background:
      - validation.md
      - exact.md
      - tracker.md
      - resolved.md
      - averaged.md
      - fit-method.md
      - paper.md
      - benchmarks.md
      - project/CONTRIBUTING.md

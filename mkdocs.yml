site_name: pennylane-hlcog
theme:
  name: material
  font: false
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_bases: false
            heading_level: 3
nav:
  - index.md
  - gallery.md
  - recipes.md
  - conventions.md
  - operations.md
  - dynamics.md
  - bright.md
  - monitoring.md
  - baths.md
  - measurements.md
  - states.md
  - gradients.md
  - accuracy.md
  - performance.md
  - workers.md
  - migrating.md
  - Theory:
      - theory.md
      - theory/gaussian.md
      - theory/fock.md
      - theory/compression.md
      - theory/evolutions.md
      - theory/stationary.md
      - theory/sampling.md
      - theory/gradients.md
  - architecture.md
  - reference.md

site_name: adaprox
site_description: Adaptive, proximal online optimisation for JAX
strict: true

nav:
  - Start: index.md
  - Optimisers:
      - choosing.md
      - pieces.md
      - geometry.md
      - pruning.md
      - quantization.md
      - compressing.md
      - shrinking.md
      - packing.md
      - proximal.md
      - layouts.md
      - lazy.md
      - tables.md
      - full-matrix.md
      - soap.md
      - recipes.md
      - migrating.md
      - regret.md
      - extending.md
  - The command:
      - command.md
      - sklearn.md
      - tasks.md
      - runner.md
      - data.md
      - results.md
  - Reference:
      - performance.md
      - scaling.md
      - architecture.md
      - api.md
      - changelog.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

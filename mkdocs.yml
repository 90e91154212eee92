site_name: adaprox
site_description: Adaptive, proximal online optimisation for JAX
strict: true

nav:
  - Getting started:
      - index.md
      - choosing.md
      - formats.md
      - migrating.md
  - To a runtime:
      - llm.md
      - fine-tuning.md
      - onnx.md
  - Guides:
      - pruning.md
      - compressing.md
      - proximal.md
      - full-matrix.md
      - tables.md
      - command.md
      - tasks.md
      - recipes.md
      - scaling.md
      - extending.md
  - The method:
      - pieces.md
      - geometry.md
      - regret.md
      - comparisons.md
      - results.md
  - Reference:
      - api.md
      - layouts.md
      - runner.md
      - data.md
      - performance.md
      - architecture.md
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

extra_css: [wide.css]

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

site_name: fgpjax
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - tutorial.md
  - modelling.md
  - algebra.md
  - convex.md
  - tables.md
  - files.md
  - methods.md
  - questions.md
  - derivatives.md
  - embedding.md
  - sweeps.md
  - uncertainty.md
  - extending.md
  - solver.md
  - highs.md
  - statuses.md
  - textile.md
  - benchmarks.md
  - api.md
  - architecture.md
  - internals.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

site_name: equiclust
strict: true
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_options: {warnings: false}
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - constraints.md
  - estimators.md
  - command-line.md
  - files.md
  - report.md
  - coresets.md
  - scale.md
  - gap.md
  - guarantees.md
  - formats.md
  - k-means-constrained.md
  - benchmarks.md
  - architecture.md
  - reference.md

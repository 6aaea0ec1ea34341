site_name: equiclust
site_description: Clustering under constraints, with no violation and a proof of quality.
strict: true
# So that links also work when the site is opened from disk.
use_directory_urls: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  # The site loads nothing from other hosts.
  font: false
  palette:
    primary: blue grey
    accent: blue
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
extra:
  generator: false
extra_css:
  - style.css
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start:
      - Install and run: index.md
      - your-table.md
  - Tutorials:
      - tutorials/districts.md
      - tutorials/territories.md
      - tutorials/classes.md
      - tutorials/sites.md
      - tutorials/segments.md
      - tutorials/folds.md
      - tutorials/anonymous-groups.md
      - tutorials/shards.md
  - Guide:
      - concepts.md
      - choosing.md
      - estimators.md
      - report.md
      - scale.md
      - coresets.md
      - k-means-constrained.md
      - questions.md
  - Reference:
      - constraints.md
      - command-line.md
      - flags.md
      - files.md
      - Python: reference.md
      - formats.md
      - glossary.md
      - benchmarks.md
  - Proofs and internals:
      - The gap: gap.md
      - guarantees.md
      - architecture.md
      - adding-a-constraint.md
      - contributing.md

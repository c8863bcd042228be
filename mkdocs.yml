site_name: szdl
site_description: Train and evaluate schizophrenia detectors on EEG
use_directory_urls: false
hooks: [scripts/site_pages.py]

theme:
  name: readthedocs
  highlightjs: false

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]

site_name: jaxepi
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
hooks: [tools/scripts.py]
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - gallery.md
      - other-tools.md
  - Simulating:
      - models.md
      - populations.md
      - methods.md
      - open.md
      - networks.md
      - individuals.md
      - automata.md
      - events.md
      - exact.md
  - Fitting and forecasting:
      - data.md
      - fitting.md
      - stochastic.md
      - forecasting.md
  - Going further:
      - composing.md
      - extending.md
      - scale.md
      - gpu.md
  - Reference:
      - api.md
      - benchmarks.md
      - validation.md
      - development.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            heading_level: 3
            show_bases: false
            show_root_members_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false

site_name: jaxepi
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - models.md
  - populations.md
  - methods.md
  - open.md
  - automata.md
  - networks.md
  - individuals.md
  - events.md
  - exact.md
  - fitting.md
  - stochastic.md
  - forecasting.md
  - composing.md
  - extending.md
  - data.md
  - scale.md
  - benchmarks.md
  - validation.md
  - development.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false

# `make docs` builds the manual into site/. It needs no network. Only its search needs a server: `mkdocs serve`.
site_name: jaxmonkey
site_description: Fast global optimisation on JAX
strict: true
use_directory_urls: false
exclude_docs: "_site/*.py"
not_in_nav: "source/"
hooks: [docs/_site/hooks.py]
extra_css: [_site/extra.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
  palette: { primary: blue grey, accent: deep orange }

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_site/docstrings.py]
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_", "!^tree_"]
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - index.md
      - tutorial.md
      - limits.md
      - contributing.md
      - internals.md
  - Guides:
      - Your problem:
          - choosing.md
          - variables.md
          - choices.md
          - fitting.md
          - constraints.md
          - simulators.md
          - noise.md
          - training.md
          - trade-offs.md
          - stopping.md
      - Many runs:
          - seeds.md
          - scaling.md
          - gpu.md
          - distributed.md
      - Your code:
          - jax.md
          - moving.md
          - own-method.md
  - Methods:
      - For your own problem:
          - methods/auto.md
          - methods/local.md
          - methods/cmaes.md
          - methods/shade.md
          - methods/large.md
          - methods/combining.md
      - From the papers:
          - methods/ma.md
          - methods/maga.md
          - methods/smo.md
          - methods/krill-herd.md
          - methods/makha.md
          - methods/gea.md
          - methods/baselines.md
  - Reference:
      - reference.md
      - API:
          - api/search.md
          - api/methods.md
          - api/problems.md
          - api/studies.md
      - Problems and files:
          - problems.md
          - applications.md
          - studies.md
          - formats.md
  - Evidence:
      - benchmarks.md
      - comparisons.md
      - performance.md
      - audit.md
      - Reproductions:
          - papers/ma.md
          - papers/maga.md
          - papers/smo.md
          - papers/makha.md
          - papers/gea.md

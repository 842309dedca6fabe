site_name: keras-shotgun
strict: true
docs_dir: style
site_dir: ../../build/site
use_directory_urls: false
hooks: [hooks.py]
extra_css: [extra.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, toc.integrate]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            members: []
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              warn_missing_types: false
              warn_unknown_params: false

nav:
  - Start here: README.md
  - docs/install.md
  - docs/first-steps.md
  - docs/faq.md
  - Stating a problem:
      - docs/equations.md
      - docs/boundaries.md
      - docs/decisions.md
      - docs/steering.md
      - docs/transitions.md
      - docs/dates.md
      - docs/families.md
      - docs/jumps.md
      - docs/integrals.md
      - docs/systems.md
      - docs/infinite-horizon.md
  - Solving it:
      - docs/settings.md
      - docs/choosing.md
      - docs/trust.md
      - docs/greeks.md
      - docs/keras.md
      - docs/command-line.md
      - docs/scaling.md
  - Gallery:
      - docs/gallery/README.md
      - docs/gallery/worst-of.md
      - docs/gallery/exposure.md
      - docs/gallery/quadcopter.md
      - docs/gallery/committor.md
      - docs/gallery/basket.md
      - docs/gallery/autocallable.md
      - docs/gallery/regimes.md
      - docs/gallery/calibration.md
      - docs/gallery/portfolio.md
      - docs/gallery/reaction.md
      - docs/gallery/front.md
  - Background:
      - docs/method.md
      - docs/pooled.md
      - docs/baselines.md
      - docs/glossary.md
      - docs/bibliography.md
  - Results:
      - results/README.md
      - results/accuracy.md
      - results/trust.md
      - results/speed.md
      - results/paper.md
  - Reference:
      - docs/api.md
      - CHANGELOG.md
      - docs/reference/equations.md
      - docs/reference/solver.md
      - docs/reference/pdes.md
      - docs/reference/baselines.md
      - docs/reference/plots.md
  - For contributors:
      - CONTRIBUTING.md
      - docs/architecture.md

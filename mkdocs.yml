site_name: qpbridge
site_dir: build/site
use_directory_urls: false # so that the pages also work when opened as files
docs_dir: build/pages # which docs/stage_site.py fills

theme:
  font: false # the site loads nothing from elsewhere
  features: [navigation.sections, content.code.copy]

nav:
  - Home: index.md
  - Tutorials:
      - First steps: guide.md
      - A constrained fit: fitting.md
      - A portfolio: portfolio.md
      - An MPC loop: mpc.md
  - How-to:
      - Write a model: modelling.md
      - Move from another tool: migration.md
      - Solve many problems: repeated.md
      - Deblur an image: deblurring.md
      - Relax an infeasible problem: relax.md
      - Solve tasks by priority: priorities.md
      - Differentiate a solution: derivatives.md
      - Filter a control input: control.md
      - Compare backends: compare.md
      - Choose a solver for a loop: loops.md
      - Add a backend or a pass: extending.md
      - Contribute: contributing.md
  - Reference:
      - API: api.md
      - Settings: configuration.md
      - Backends: backends.md
      - Files: formats.md
      - Command line: cli.md
  - Explanation:
      - What a status means: status.md
      - How answers are checked: checking.md
      - Reformulations: reformulations.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            line_length: 80
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false }

# "make docs" copies the manual, the README and the demos into build/manual for Zensical.
site_name: slod_fenicsx
docs_dir: build/manual
site_dir: build/site
use_directory_urls: false
theme:
  name: material
  font: false
markdown_extensions: [pymdownx.superfences, tables]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            separate_signature: false
            members_order: source
            filters: ["!^_"]
            merge_init_into_class: false
nav:
  - Home: README.md
  - docs/install.md
  - docs/tutorial.md
  - docs/choosing.md
  - Guides: [docs/your_script.md, docs/your_problem.md, docs/time.md, docs/training.md, docs/reduced.md, docs/output.md, docs/parallel.md]
  - docs/method.md
  - docs/extending.md
  - Evidence: [demos/README.md, docs/results.md, docs/performance.md, demos/data/README.md]
  - docs/api.md
  - docs/reference.md
  - docs/architecture.md

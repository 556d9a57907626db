site_name: svrg-pipeline
site_dir: dist/docs
strict: true
use_directory_urls: false
exclude_docs: "*.py"
theme: {name: readthedocs, highlightjs: false, sticky_navigation: false}
extra_css: [site.css]
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {preload_modules: [tasks], show_root_heading: true, show_source: false, show_bases: false, members_order: source}
nav:
  - index.md
  - tutorial.md
  - How to:
      - comparing.md
      - variants.md
      - budgets.md
      - tuning.md
      - study-report.md
      - metrics.md
      - training.md
      - data.md
      - optimizers.md
      - deep.md
      - nets.md
      - scripts.md
      - hydra-sweeper.md
      - loops.md
      - frameworks.md
      - slow-runs.md
      - gpus.md
      - spending.md
      - reuse.md
      - python.md
      - dashboard.md
      - nightly.md
      - teams.md
      - upgrading.md
  - Reference:
      - reference/keys.md
      - reference/results.md
      - reference/api.md
      - reference/glossary.md
  - evidence.md
  - paper.md
  - For maintainers:
      - architecture.md
      - development.md

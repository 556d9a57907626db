name: Nightly
on:
  schedule:
    - cron: "17 2 * * *"
  workflow_dispatch:
permissions:
  contents: read
jobs:
  long:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: make long
  sweep:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    env:
      PIPELINE_CACHE: ${{ github.workspace }}/.pipeline_cache
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: requirements.lock
      - name: Keep the data sets
        uses: actions/cache@v5
        with:
          path: .pipeline_cache/data
          key: data-${{ hashFiles('tasks/datasets/catalogue.py') }}
      - name: Fetch past sweeps, for the trend
        uses: actions/cache/restore@v5
        with:
          path: mlruns/nightly/full/nights
          key: nights-${{ github.run_id }}
          restore-keys: nights-
      - run: pip install --constraint requirements.lock --editable .
      - run: python -m pipeline.nightly suite=full out=report
      - if: always()
        run: test ! -f report/report.md || cat report/report.md >> "$GITHUB_STEP_SUMMARY"
      - if: always()
        uses: actions/upload-artifact@v6
        with:
          name: nightly-report
          path: report
      - if: always()
        uses: actions/cache/save@v5
        with:
          path: mlruns/nightly/full/nights
          key: nights-${{ github.run_id }}

"""The nightly sweep: tune a suite's optimizers afresh, check the results against a baseline, and report.

`sweep.py` runs a sweep from start to end. `quality.py` and `speed.py` measure, `checks.py` compares with the baseline
of `baseline.py`, and `reports.py` and `recording.py` write the files and the MLflow runs.
"""

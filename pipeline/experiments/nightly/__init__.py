"""The nightly sweep: measure a suite, judge it against a baseline, and report."""

"""Measures, tests and the verdict: numbers only."""

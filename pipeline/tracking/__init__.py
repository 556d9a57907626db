"""The record of every run. The only package that imports MLflow."""

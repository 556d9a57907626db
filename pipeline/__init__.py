"""Tune and compare optimizers."""

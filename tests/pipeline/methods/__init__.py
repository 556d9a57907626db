"""Tests of the optimization methods."""

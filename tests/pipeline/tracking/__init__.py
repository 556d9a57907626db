"""Tests of `pipeline.tracking`."""

"""Tests of the preparation of data."""

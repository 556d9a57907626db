"""Tests of training, tuning and comparing as a whole."""

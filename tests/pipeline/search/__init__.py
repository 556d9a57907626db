"""Tests of search spaces, proposals, pruning, ranking and confirmation."""

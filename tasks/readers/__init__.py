"""Readers that turn data files and arrays into raw rows and labels, one for each format."""

"""Importing and running the code that a user's config names."""

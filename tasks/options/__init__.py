"""The keys of `task`, and their checks."""

"""Callbacks that report a framework's metrics to the `run` of a user's loop. Each module needs its own library."""

"""The block net."""

"""Importing, hashing and running the code that a user's config names.

The hashes are part of the keys of stored studies, so what goes into them must not change.
"""

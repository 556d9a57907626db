"""Compatibility with earlier releases, so that their programs run and what they stored can be opened.

The releases are named by their commits: 72bfd2d is the first, d3cd7ff the second and dc1156b the third. Other packages
know only the current formats, and call this one for anything older.
"""

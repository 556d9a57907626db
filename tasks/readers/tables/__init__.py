"""Readers for tables with named columns.

Each format's reader returns a `RawTable` of uninterpreted cells. `table_rows` then picks the label column, decides
which columns are numbers, categories or not features at all, and converts them.
"""

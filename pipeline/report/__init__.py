"""The text, tables, figures and pages that present finished studies and comparisons."""

"""What is minimised: data sets, readers, losses and nets.

A logged model carries a copy of this package under another name, made by rewriting the lines that begin with `from
tasks`. So modules here import each other in that form only, and import nothing from `pipeline`.
"""

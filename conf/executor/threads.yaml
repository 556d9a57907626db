# Threads on this machine, and processes for what runs in Python.
name: threads  # where trials run; choose it with executor=NAME

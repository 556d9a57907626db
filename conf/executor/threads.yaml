# Threads on this machine, and processes for what runs in Python.
name: threads  # set by the group `executor`

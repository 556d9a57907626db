# Threads on this machine, and processes for what runs in Python.
name: threads  # Where runs are computed. Choose it with executor=NAME. `threads` uses threads and processes on this machine. `dask` uses a Dask cluster.

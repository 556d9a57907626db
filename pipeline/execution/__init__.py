"""The executors that run jobs: in threads, in worker processes, or on a Dask cluster.

A job's result depends only on the job and its problem, so every executor gives the same trajectories.

    threads.py       the `Executor` protocol, and the default executor
    dask_cluster.py  the executor for Dask
    processes.py     the pool to which both hand jobs that need a process of their own
    worker.py        one process of that pool
    child.py         requests and answers between two Python processes, for workers and for the MLflow recorder
"""

"""The engines, which run an optimization method on a problem: (problem, job) -> trajectories.

Start with `jobs.py`, which defines a job and a trajectory, and `trajectories.py`, whose `run` turns one into the other.
`run_loop.py` has the epoch loop that all engines share, and `engine.py` the interface that this loop calls.
The engines are in `linear/`, `nets/` and `autograd/`, and `loops/` calls a user's training loop.
"""

# Raise this with each change that alters a result, and describe the change in releases/corrections.py.
REVISION = 12

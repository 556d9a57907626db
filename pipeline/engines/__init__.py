"""What runs a method on a problem: (problem, job) -> trajectories."""

REVISION = 10  # it rises with each change that alters a result, which releases/corrections.py names

"""What runs a method on a problem: (problem, job) -> trajectories."""

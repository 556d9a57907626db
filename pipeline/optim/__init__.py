"""The methods and the engines that run them: (problem, job) -> trajectories."""

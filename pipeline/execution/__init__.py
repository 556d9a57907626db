"""Where jobs run. Workers are pure, so every executor gives the same trajectories."""

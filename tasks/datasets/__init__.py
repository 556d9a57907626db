"""Where a task's rows come from: published sets, users' own data, or a generator."""

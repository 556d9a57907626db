"""The sources of a task's rows: published data sets, a user's files, arrays or torch data set, and a generator."""

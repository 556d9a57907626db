# Generated sparse data: set task.rows, task.features, task.density and task.noise.
name: synthetic
data: synthetic

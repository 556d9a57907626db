# Evenly spaced points in each range. If search.trials exceeds the grid's size, α gets more points.
sampler: grid
points: {alpha: 8, beta: 3, batch_size: 3, epoch_length: 3, l2: 7}  # for search=grid, the number of values of each hyperparameter

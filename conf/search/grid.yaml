# Evenly spaced points in each range. With search.trials beyond the grid's size, it gets finer in α.
sampler: grid
points: {alpha: 8, beta: 3, batch_size: 3, epoch_length: 3, l2: 7}  # with search=grid, the values in each range

# Evenly spaced values in each range. If search.trials exceeds the grid's size, α gets more values.
sampler: grid
points: {alpha: 8, beta: 3, batch_size: 3, epoch_length: 3, l2: 7}  # For search=grid, how many values of each hyperparameter to try. A hyperparameter that is not listed gets 3.

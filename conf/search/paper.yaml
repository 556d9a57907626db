# The paper's grid: 10 values of α and 11 of β. A hyperparameter with 1 value keeps its default, which is the paper's.
sampler: grid
points: {alpha: 10, beta: 11, batch_size: 1, epoch_length: 1, l2: 10}

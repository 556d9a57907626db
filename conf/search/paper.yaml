# The paper's grid: 10 values of α and 11 of β. A single point is the optimizer's default, the paper's setting.
sampler: grid
points: {alpha: 10, beta: 11, batch_size: 1, epoch_length: 1, l2: 10}

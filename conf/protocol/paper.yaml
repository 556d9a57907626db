# @package _global_
# Allen-Zhu and Hazan (2016): rows drawn with replacement, and tuning on the training objective with its L2 penalty.
protocol:
  sampling: uniform  # How batches are drawn if neither optimizer.sampling nor the optimizer's file says. It takes the same values as optimizer.sampling. With protocol=practice it is `shuffle`.

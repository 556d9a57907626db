# @package _global_
# Allen-Zhu and Hazan (2016): rows drawn with replacement, and tuning on the training objective with its L2 penalty.
protocol:
  sampling: uniform  # how rows are drawn, unless the optimizer or optimizer.sampling says otherwise

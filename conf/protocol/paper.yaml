# @package _global_
# As Allen-Zhu and Hazan (2016) train: rows drawn with replacement, and tuning on the training objective, with its λ.
protocol:
  sampling: uniform  # for an optimizer that names no way of its own

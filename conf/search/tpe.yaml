# Optuna's TPE, after an opening that is spread evenly over the ranges.
sampler: tpe  # set by the group `search`

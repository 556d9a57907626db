# Optuna's TPE, after start-up trials that are spread evenly over the ranges.
sampler: tpe  # the sampler; choose it with search=NAME

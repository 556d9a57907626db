# Optuna's TPE, after start-up trials that are spread evenly over the ranges.
sampler: tpe  # How hyperparameters are proposed. Choose it with search=NAME. `tpe` is Optuna's TPE sampler. `random` draws them independently. `grid` tries evenly spaced values. `paper` is the SVRG paper's grid. `none` searches nothing, and uses the optimizer's defaults.

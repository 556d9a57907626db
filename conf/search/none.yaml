# No tuning: every hyperparameter that you do not set takes its default.
sampler: none

# No tuning: every hyperparameter that is not pinned takes its default.
sampler: none

# No tuning: every setting that is not pinned takes its default.
sampler: none

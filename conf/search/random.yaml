# Independent draws from the ranges.
sampler: random

"""Fixed programmes of studies: the nightly sweep and the paper."""

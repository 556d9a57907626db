"""Fixed sets of studies: the nightly regression sweep, and the experiments of the SVRG paper."""

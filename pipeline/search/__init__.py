"""Search spaces, rounds of trials and their storage. The only package that imports Optuna."""

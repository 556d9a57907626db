"""Search spaces, rounds of trials and their storage. The only package that imports Optuna."""

import warnings

warnings.filterwarnings("ignore", "IProgress not found")  # of a bar that Optuna imports and we never show

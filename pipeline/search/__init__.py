"""Hyperparameter search: spaces, proposals, pruning, ranking and storage. No other package imports Optuna.

Trials are proposed in bundles. On a linear task, the trials of a bundle run side by side on the same sampled rows.
"""

import warnings

# Optuna imports a progress bar that is never shown here, and that warns in a notebook without widgets.
warnings.filterwarnings("ignore", "IProgress not found")

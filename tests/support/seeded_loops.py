"""Training loops whose results a verdict could misread: by their seeds, their metrics or their failures."""

import random

import numpy as np


def with_noise(run):
    """Report a parabola in `x` plus noise from the run's seed. No optimizer is better than another."""
    _report(run, noise_of(run.seed, run.optimizer))


def noise_of(seed, optimizer):
    return np.random.default_rng([seed, len(optimizer)]).random()


def with_manual_seed(run):
    """Do the same with noise from torch after `torch.manual_seed(42)`, which favours one optimizer on every seed."""
    import torch

    torch.manual_seed(42)
    _report(run, torch.rand(len(run.optimizer))[-1].item())


def with_numpy_seed(run):
    """Do the same with NumPy's global generator."""
    np.random.seed(7)
    _report(run, np.random.rand(len(run.optimizer))[-1])


def with_private_seed(run):
    """Do the same with a generator of its own, which no one else can see."""
    _report(run, random.Random(len(run.optimizer)).random())


def only_on_seed_zero(run):
    """Complete every trial, and fail on all other seeds."""
    if run.seed:
        raise OSError("the scratch disk is gone")
    _report(run, 0.0)


def never_finite(run):
    run.report(1, objective=1.0, validation_loss=float("nan"))


def of_odd_hyperparameters(run):
    """Report an objective that tells all values of the hyperparameters apart, and their types too."""
    run.report(1, objective=random.Random(repr(sorted(run.settings.items()))).random())


def _report(run, noise):
    for step in (1, 2):
        run.report(step, objective=(run.settings["x"] - 0.3) ** 2 / 10 + noise + 1 / step)

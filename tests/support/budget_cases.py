"""Optimizers and loops whose speed at each budget is known."""

import numpy as np


def sgd(oracle, x, alpha, waste=False):
    """Plain SGD on batches of 8. With `waste`, every second gradient is paid for and thrown away."""
    while True:
        if waste:
            oracle.gradient(x, oracle.sample(8))
        x = x - alpha * oracle.gradient(x, oracle.sample(8))
        yield x


def error_after(optimizer, epochs, rate, seed):
    """Return a noisy error, by which `hare` leads below 8 epochs and `tortoise` above. The best rate is 1 / epochs."""
    error = 1 / epochs if optimizer == "hare" else 8 / epochs**2
    detuning = 0.01 * np.log(rate * epochs) ** 2
    return error * (1 + detuning) * np.random.default_rng([seed, epochs, len(optimizer)]).lognormal(0, 0.02)


def race(run, epochs=3, handicap=1):
    error = handicap * error_after(run.optimizer, epochs, run.settings["rate"], run.seed)
    run.report(epochs, objective=error, score=-error)

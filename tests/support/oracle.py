"""The paper's Algorithms 1 and 2, SGD, AdaGrad and GD in plain NumPy, sharing no code with the product."""

import math

import numpy as np
from scipy.special import expit

C = math.sqrt(6 * math.sqrt(3))


def phi(t, loss, smoothing=1.0):
    if loss == "sigmoid":
        return expit(-C * t)
    if loss == "logistic":
        return np.logaddexp(0, -t)
    if loss == "squared":
        return (1 - t) ** 2 / 2
    return np.select([t >= 1, t > 1 - smoothing], [0, (1 - t) ** 2 / (2 * smoothing)], 1 - t - smoothing / 2)


def phi_prime(t, loss, smoothing=1.0):
    if loss == "sigmoid":
        return -C * expit(-C * t) * expit(C * t)
    if loss == "logistic":
        return -expit(-t)
    if loss == "squared":
        return t - 1
    return np.select([t >= 1, t > 1 - smoothing], [0, (t - 1) / smoothing], -1)


class Linear:
    def __init__(self, features, labels, loss, l2, smoothing=1.0, row_weights=None):
        self.a, self.y, self.loss, self.l2, self.smoothing = features, labels, loss, l2, smoothing
        self.row_weights = np.ones(len(labels)) if row_weights is None else row_weights

    def objective(self, x):
        return phi(self.y * (self.a @ x), self.loss, self.smoothing).mean() + self.l2 / 2 * x @ x

    def gradient(self, x, rows=None):
        a, y, w = (self.a, self.y, 1) if rows is None else (self.a[rows], self.y[rows], self.row_weights[rows])
        return a.T @ (w * y * phi_prime(y * (a @ x), self.loss, self.smoothing)) / len(y) + self.l2 * x


def line_10_weights(m0):
    """For the iterates m, m−1, ..., m−m₀+1."""
    beta = [(1 + 1 / m0) ** -t for t in range(m0)]
    weights = np.array([beta[m0 - 1]] + [10 / 9 * sum(beta[m0 - j :]) for j in range(1, m0)])
    return weights / weights.sum()


def iterates(gradient, x, n, batches, *, estimator, rule, alpha, beta=0.0, m=None, m0=None, picks=None, charge=1):
    """Yield (gradient evaluations spent, x) at the start and after each step.

    `gradient(x, rows)` is the mean gradient over the rows, or over all n for None. `m0` turns on Algorithm 2:
    averaged, or with `picks` (each epoch's mˢ) to the letter. `charge` is the cost of one reduced sample.
    """
    spent, squares, picks = 0, np.zeros_like(x), iter(picks) if picks is not None else None
    yield spent, x
    for k, rows in enumerate(batches):
        if estimator == "full":
            estimate, spent = gradient(x, None), spent + n
        elif estimator == "minibatch":
            estimate, spent = gradient(x, rows), spent + len(rows)
        else:
            if k % m == 0:
                epoch, mu, spent = [x], gradient(x, None), spent + n
            estimate, spent = gradient(x, rows) - gradient(epoch[0], rows) + mu, spent + charge * len(rows)
        if rule == "adagrad":
            squares = squares + estimate**2
            x = x - alpha * estimate / (np.sqrt(squares) + 1e-10)
        else:
            x = x - alpha * (1 + k * len(rows) / n) ** -beta * estimate
        if estimator == "variance_reduced":
            epoch.append(x)
            if m0 and (k + 1) % m == 0:
                x = epoch[next(picks)] if picks else sum(w * epoch[m - j] for j, w in enumerate(line_10_weights(m0)))
        yield spent, x


def at_whole_passes(history, n, passes):
    """The last iterate that each whole number of passes pays for."""
    history = list(history)
    return [[x for spent, x in history if spent <= p * n][-1] for p in range(passes + 1)]

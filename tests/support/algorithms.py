"""Each method as its source states it, in plain NumPy, sharing no code with the product.

A rule maps (x, g, η) to the next x. An algorithm yields the cost of each step and the point after it.
"""

import itertools
import math

import numpy as np


def plain():
    return lambda x, g, eta: x - eta * g


def adagrad():
    squares = 0

    def rule(x, g, eta):
        nonlocal squares
        squares = squares + g**2
        return x - eta * g / (np.sqrt(squares) + 1e-10)

    return rule


def momentum(momentum=0.0, nesterov=False, weight_decay=0.0, decoupled_weight_decay=False):
    v = 0

    def rule(x, g, eta):
        nonlocal v
        if decoupled_weight_decay:
            x = x * (1 - eta * weight_decay)
        else:
            g = g + weight_decay * x
        v = momentum * v + g
        return x - eta * (g + momentum * v if nesterov else v)

    return rule


def adam(beta1=0.9, beta2=0.999, eps=1e-8, nesterov=False, weight_decay=0.0, decoupled_weight_decay=False):
    m = v = t = 0

    def rule(x, g, eta):
        nonlocal m, v, t
        if decoupled_weight_decay:
            x = x * (1 - eta * weight_decay)
        else:
            g = g + weight_decay * x
        t, m, v = t + 1, beta1 * m + (1 - beta1) * g, beta2 * v + (1 - beta2) * g**2
        m_hat = m / (1 - beta1**t)
        if nesterov:
            m_hat = beta1 * m / (1 - beta1 ** (t + 1)) + (1 - beta1) * g / (1 - beta1**t)
        return x - eta * m_hat / (np.sqrt(v / (1 - beta2**t)) + eps)

    return rule


def lion(beta1=0.9, beta2=0.99, weight_decay=0.0):
    m = 0

    def rule(x, g, eta):
        nonlocal m
        x = x - eta * (np.sign(beta1 * m + (1 - beta1) * g) + weight_decay * x)
        m = beta2 * m + (1 - beta2) * g
        return x

    return rule


def lengths(schedule, alpha, beta, passes_per_step, steps, warmup):
    rising = round(warmup * steps)
    for k in itertools.count():
        done = max(0, k - rising) / max(1, steps - rising)
        factors = {
            "constant": 1,
            "polynomial": (1 + k * passes_per_step) ** -beta,
            "cosine": (1 + math.cos(math.pi * done)) / 2,
            "cosine_to_tenth": 0.1 + 0.9 * (1 + math.cos(math.pi * done)) / 2,
            "linear": 1 - done,
        }
        yield alpha * factors[schedule] * ((k + 1) / rising if k < rising else 1)


def gd(f, x, n, draw, step):
    while True:
        x = step(x, f.gradient(x))
        yield n, x


def sgd(f, x, n, draw, step):
    while True:
        rows = draw()
        x = step(x, f.gradient(x, rows))
        yield len(rows), x


def line_10_weights(m0):
    """For the iterates m, m−1, ..., m−m₀+1."""
    beta = [(1 + 1 / m0) ** -t for t in range(m0)]
    weights = np.array([beta[m0 - 1]] + [10 / 9 * sum(beta[m0 - j :]) for j in range(1, m0)])
    return weights / weights.sum()


def svrg(f, x, n, draw, step, *, m, charge, next_start):
    """`next_start` picks from an epoch's iterates 0 to m. `charge` is the cost of one sample."""
    while True:
        epoch, mu = [x], f.gradient(x)
        for k in range(m):
            rows = draw()
            x = step(x, f.gradient(x, rows) - f.gradient(epoch[0], rows) + mu)
            epoch.append(x)
            if k == m - 1:
                x = next_start(epoch)
            yield charge * len(rows) + (n if k == 0 else 0), x


def averaged(m0):
    return lambda epoch: sum(w * epoch[-1 - j] for j, w in enumerate(line_10_weights(m0)))


def saga(f, x, n, draw, step):
    """The penalty's gradient is exact, and so is not in the table."""

    def of_row(x, row):
        return (f.gradient(x, [row]) - f.l2 * x) / (f.row_weights[row] or 1)

    table, cost = np.array([of_row(x, row) for row in range(n)]), n
    while True:
        rows = draw()
        now = np.array([of_row(x, row) for row in rows])
        x = step(x, (f.row_weights[rows, None] * (now - table[rows])).mean(axis=0) + table.mean(axis=0) + f.l2 * x)
        table[rows] = now
        yield cost + len(rows), x
        cost = 0


def sarah(f, x, n, draw, step, *, m):
    while True:
        v = f.gradient(x)
        before, x = x, step(x, v)
        yield n, x
        for _ in range(1, m):
            rows = draw()
            v = f.gradient(x, rows) - f.gradient(before, rows) + v
            before, x = x, step(x, v)
            yield 2 * len(rows), x


def page(f, x, n, draw, step, *, coins):
    g, cost = f.gradient(x), n
    for is_full in coins:
        before, x = x, step(x, g)
        yield cost, x
        if is_full:
            g, cost = f.gradient(x), n
        else:
            rows = draw()
            g, cost = g + f.gradient(x, rows) - f.gradient(before, rows), 2 * len(rows)

"""The objectives in plain NumPy, sharing no code with the product."""

import itertools
import math

import numpy as np
from scipy.special import expit, huber, log_softmax, softmax

C = math.sqrt(6 * math.sqrt(3))
RESIDUAL = ("least_squares", "huber")


def phi(t, loss, smoothing=1.0):
    if loss == "sigmoid":
        return expit(-C * t)
    if loss == "logistic":
        return np.logaddexp(0, -t)
    if loss == "squared":
        return (1 - t) ** 2 / 2
    if loss in RESIDUAL:
        return huber(smoothing if loss == "huber" else np.inf, t)
    return np.select([t >= 1, t > 1 - smoothing], [0, (1 - t) ** 2 / (2 * smoothing)], 1 - t - smoothing / 2)


def phi_prime(t, loss, smoothing=1.0):
    if loss == "sigmoid":
        return -C * expit(-C * t) * expit(C * t)
    if loss == "logistic":
        return -expit(-t)
    if loss == "squared":
        return t - 1
    if loss in RESIDUAL:
        return np.clip(t, -smoothing, smoothing) if loss == "huber" else t
    return np.select([t >= 1, t > 1 - smoothing], [0, (t - 1) / smoothing], -1)


class Linear:
    """`row_weights` undo a sampler's bias. `weights` are part of the loss."""

    def __init__(self, features, labels, loss, l2, smoothing=1.0, row_weights=None, weights=None):
        self.a, self.y, self.loss, self.l2, self.smoothing = features, labels, loss, l2, smoothing
        self.row_weights, self.weights = (np.ones(len(labels)) if w is None else w for w in (row_weights, weights))

    def objective(self, x):
        return (self.weights * self.losses_and_slopes(x, slice(None))[0]).mean() + self.l2 / 2 * x @ x

    def gradient(self, x, rows=None):
        rows, w = (slice(None), self.weights) if rows is None else (rows, (self.weights * self.row_weights)[rows])
        return (self.a[rows].T @ (w * self.losses_and_slopes(x, rows)[1].T).T).ravel() / len(w) + self.l2 * x

    def losses_and_slopes(self, x, rows):
        a, y = self.a[rows], self.y[rows]
        if self.loss == "softmax":
            scores = a @ x.reshape(a.shape[1], -1)
            own = np.eye(scores.shape[1])[y.astype(int)]
            return -(log_softmax(scores, axis=1) * own).sum(axis=1), softmax(scores, axis=1) - own
        t, factor = (a @ x - y, 1) if self.loss in RESIDUAL else (y * (a @ x), y)
        return phi(t, self.loss, self.smoothing), factor * phi_prime(t, self.loss, self.smoothing)


class Net:
    """Softplus units and cross-entropy in float64, with derivatives worked out by hand."""

    def __init__(self, labels, classes, l2):
        self.y, self.classes, self.l2 = labels, classes, l2

    def objective(self, x):
        chosen = log_softmax(self.scores(x), axis=1)[np.arange(len(self.y)), self.y]
        return -chosen.mean() + self.l2 / 2 * x @ x

    def gradient(self, x, rows=None):
        rows = np.arange(len(self.y)) if rows is None else rows
        errors = (softmax(self.scores(x, rows), axis=1) - np.eye(self.classes)[self.y[rows]]) / len(rows)
        return np.concatenate([part.ravel() for part in self.backward(x, rows, errors)]) + self.l2 * x


class BlockNet(Net):
    def __init__(self, images, size, *shared):
        super().__init__(*shared)
        tops, lefts = ([round(i * (side - size) / 7) for i in range(8)] for side in images.shape[2:])
        blocks = [images[:, :, y : y + size, x : x + size] for y in tops for x in lefts]
        self.blocks = np.stack([block.reshape(len(images), -1) for block in blocks], axis=2)

    def forward(self, x, rows):
        first, bias, second, out = np.split(x, np.cumsum([self.blocks[0].size, 64, 64 * self.classes]))
        return (self.blocks[rows] * first.reshape(-1, 64)).sum(axis=1) + bias, second.reshape(-1, 64), out

    def scores(self, x, rows=slice(None)):
        z, second, out = self.forward(x, rows)
        return np.logaddexp(0, z) @ second.T + out

    def backward(self, x, rows, errors):
        z, second, _ = self.forward(x, rows)
        delta = errors @ second * expit(z)
        first = (self.blocks[rows] * delta[:, None]).sum(axis=0)
        return first, delta.sum(axis=0), errors.T @ np.logaddexp(0, z), errors.sum(axis=0)


class Mlp(Net):
    def __init__(self, features, widths, *shared):
        super().__init__(*shared)
        self.a, self.sizes = features, [features.shape[1], *widths, self.classes]

    def forward(self, x, rows):
        """Each layer's input, matrix and output before the softplus."""
        layers, values = [], self.a[rows]
        for inputs, outputs in itertools.pairwise(self.sizes):
            matrix, bias, x = np.split(x, [inputs * outputs, (inputs + 1) * outputs])
            matrix = matrix.reshape(inputs, outputs)
            layers.append((values, matrix, values @ matrix + bias))
            values = np.logaddexp(0, layers[-1][2])
        return layers

    def scores(self, x, rows=slice(None)):
        return self.forward(x, rows)[-1][2]

    def backward(self, x, rows, errors):
        parts, layers = [], self.forward(x, rows)
        while layers:
            values, matrix, _ = layers.pop()
            parts = [values.T @ errors, errors.sum(axis=0), *parts]
            errors = errors @ matrix.T * expit(layers[-1][2]) if layers else None
        return parts

"""Small generated problems, and the nets in float64 NumPy with derivatives worked out by hand."""

import math

import numpy as np
from scipy import sparse
from scipy.special import expit, log_softmax, softmax

from pipeline.engines.jobs import Job
from pipeline.methods.method import Method
from pipeline.methods.settings import Settings
from tasks.problem import Dataset, Problem, Split
from tasks.spec import TaskSpec

METHODS = {
    "gd": Method(gradient="full"),
    "sgd": Method(),
    "adagrad": Method(step="adagrad"),
    "svrg1": Method(gradient="variance_reduced"),
    "svrg2": Method(gradient="variance_reduced", snapshot="average"),
    "svrg3": Method(gradient="variance_reduced", snapshot="average", step="adagrad"),
}


def problem_of(features, labels, classes, pixel_max=1.0, **task):
    spec = TaskSpec(name="generated", data="synthetic", **task)
    split = Split(features, labels)
    return Problem(spec, Dataset(split, None, split, "", "generated", tuple(range(classes)), pixel_max))


def linear_problem(density=0.3, loss="sigmoid", smoothing=1.0, rows=60, features=13, seed=0):
    """Sparse data has empty rows, and all data has rows of very different lengths."""
    random = np.random.default_rng(seed)
    dense = random.normal(size=(rows, features)) * (random.random((rows, features)) < density)
    dense *= random.uniform(0.1, 1, (rows, 1)) / math.sqrt(features * density)
    if density < 1:
        dense[::7] = 0
    split = Split(sparse.csr_array(dense), random.choice([-1.0, 1.0], rows))
    spec = TaskSpec(name="test", data="arrays", loss=loss, smoothing=smoothing)
    return Problem(spec, Dataset(split, None, split, "", "made up", (-1, 1)))


def image_problem(rows=90, shape=(1, 12, 12), classes=10, seed=0, **task):
    rng = np.random.default_rng(seed)
    images = rng.integers(256, size=(rows, *shape), dtype=np.uint8)
    task = {"model": "blocks", "block_size": 3} | task
    return problem_of(images, rng.integers(classes, size=rows), classes, 255.0, **task)


def job_of(method, *, seed=0, passes=3, engine="auto", device="cpu", detailed=True, **settings):
    lane = Settings(**({"alpha": 0.05, "l2": 1e-3, "batch_size": 10} | settings))
    return Job(METHODS.get(method, method), (lane,), seed, passes, "real", engine, device, detailed)


class BlockOracle:
    def __init__(self, problem, l2):
        images, size = problem.data.train.features / problem.data.pixel_max, problem.spec.block_size
        tops, lefts = ([round(i * (side - size) / 7) for i in range(8)] for side in images.shape[2:])
        blocks = [images[:, :, y : y + size, x : x + size] for y in tops for x in lefts]
        self.blocks = np.stack([block.reshape(len(images), -1) for block in blocks], axis=2)
        self.labels, self.classes, self.l2 = problem.data.train.labels, len(problem.data.classes), l2

    def forward(self, x, rows=slice(None)):
        first, bias, second, out = np.split(x, np.cumsum([self.blocks[0].size, 64, 64 * self.classes]))
        z = (self.blocks[rows] * first.reshape(-1, 64)).sum(axis=1) + bias
        second = second.reshape(-1, 64)
        return z, second, np.logaddexp(0, z) @ second.T + out

    def objective(self, x):
        chosen = log_softmax(self.forward(x)[2], axis=1)[np.arange(len(self.labels)), self.labels]
        return -chosen.mean() + self.l2 / 2 * x @ x

    def gradient(self, x, rows=None):
        rows = np.arange(len(self.labels)) if rows is None else rows
        z, second, scores = self.forward(x, rows)
        errors = (softmax(scores, axis=1) - np.eye(self.classes)[self.labels[rows]]) / len(rows)
        delta = errors @ second * expit(z)
        first = (self.blocks[rows] * delta[:, None]).sum(axis=0)
        parts = [first, delta.sum(axis=0), errors.T @ np.logaddexp(0, z), errors.sum(axis=0)]
        return np.concatenate([part.ravel() for part in parts]) + self.l2 * x

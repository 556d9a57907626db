"""Small generated problems, and the table of methods that every engine is held to."""

import math

import numpy as np
from scipy import sparse

from pipeline.engines.jobs import Job
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from tasks import load
from tasks.problem import Dataset, Problem, Split
from tasks.spec import TaskSpec

METHODS = {
    "gd": Method(gradient="full"),
    "sgd": Method(),
    "adagrad": Method(step="adagrad"),
    "svrg1": Method(gradient="variance_reduced"),
    "svrg2": Method(gradient="variance_reduced", snapshot="average"),
    "svrg3": Method(gradient="variance_reduced", snapshot="average", step="adagrad"),
    "svrg_warm": Method(gradient="variance_reduced", snapshot="average", sgd_passes=1),
    "adam": Method(step="adam"),
    "momentum": Method(step="momentum"),
    "lion": Method(step="lion"),
    "saga": Method(gradient="saga"),
    "sarah": Method(gradient="sarah"),
    "page": Method(gradient="page"),
}
OPTIONS = {
    "momentum": {"momentum": 0.7},
    "lion": {"weight_decay": 0.3},
}  # by step rule, where its defaults would test too little


def problem_of(features, labels, classes, pixel_max=1.0, **task):
    spec = TaskSpec(name="generated", data="synthetic", **task)
    split = Split(features, labels)
    return load.examine_user_code(
        Problem(spec, Dataset(split, None, split, "", "generated", tuple(range(classes)), pixel_max))
    )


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


def sparse_problem(classes=2, columns=12, **task):
    rng = np.random.default_rng(0)
    rows = sparse.random_array((40, columns), density=2 / columns, format="csr", rng=rng)
    labels = rng.integers(classes, size=40)
    return problem_of(rows, labels if "model" in task else 2.0 * labels - 1, classes, **task)


def job_of(method, *, seed=0, passes=3, engine="auto", device="cpu", detailed=True, **settings):
    method = METHODS.get(method, method)
    settings.setdefault("options", OPTIONS.get(method.step, {}))
    lane = Hyperparameters(**({"alpha": 0.05, "l2": 1e-3, "batch_size": 10} | settings))
    return Job(method, (lane,), seed, passes, "real", engine, device, detailed)

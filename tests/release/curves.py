"""Print a hash of every number of many runs, on each engine. It runs on this version and on each release.

Its argument is the release, whose cases it takes.
"""

import gc
import hashlib
import itertools
import json
import sys

import numpy as np

from pipeline import SVRGClassifier
from pipeline.search.space import space_for
from tasks.load import load

try:
    from pipeline.config.composition import compose
    from pipeline.config.specs import parse_study
    from pipeline.engines.trajectories import run
except ImportError:  # 72bfd2d
    from pipeline.optim.run import run
    from pipeline.specs import parse_study

    from pipeline.config import compose

LINEAR = "task=synthetic task.rows=2500 task.features=30 task.density=0.3 task.validation=0.1 task.flip=0.05"
SMALL = "task=synthetic task.rows=60 task.features=30"
OPTIMIZERS = [f"optimizer={name}" for name in ("gd", "sgd", "adagrad", "svrg1", "svrg2", "svrg3", "svrg4")]
OPTIONS = ["optimizer.snapshot=sample optimizer.output=random optimizer.m0=7", "optimizer.beta=0.7 cost=paper"]
LOSSES = [f"task.loss={name} task.smoothing=0.3" for name in ("logistic", "squared", "hinge")]
MLP = "task=digits task.model=mlp task.width=8"
TORCH = ["optimizer=adam optimizer.beta=0.3", "optimizer=momentum"]
CASES = [
    ([LINEAR, "task=digits1"], [*OPTIMIZERS, *OPTIONS, "optimizer.sampling=smoothness", "optimizer=theory"]),
    ([LINEAR], LOSSES),
    (["task=digits"], [*OPTIMIZERS, *OPTIONS]),
    ([f"{SMALL} engine=torch"], [*OPTIMIZERS, *OPTIONS, *LOSSES, *TORCH, "optimizer.sampling=smoothness"]),
    (["task=digits engine=torch", f"{MLP} engine=torch"], [*OPTIMIZERS, *OPTIONS, *TORCH]),
]
# What 72bfd2d lacks, or ran on another engine.
MODERN = [f"optimizer={name}" for name in ("adam", "momentum", "svrg_warm", "svrg_restart", "sarah", "page", "lbfgs")]
SCHEDULES = [f"optimizer=sgd optimizer.schedule={name} optimizer.warmup=0.1" for name in ("cosine", "linear")]
CASES_OF_D3CD7FF = [
    ([LINEAR, MLP, f"{SMALL} engine=torch"], [*MODERN, *SCHEDULES]),
    ([LINEAR], ["optimizer=saga", "task.class_weight=balanced"]),
    (["task=digits"], ["optimizer=adam", "optimizer=sarah"]),
]
# What d3cd7ff lacks.
SAMPLINGS = [f"optimizer={name} optimizer.sampling={way}" for name in ("sgd", "svrg2") for way in ("shuffle", "fixed")]
DECAYING = ["optimizer=adamw", "optimizer=lion", "optimizer=sgd optimizer.schedule=cosine_to_tenth"]
BUDGETS = ["optimizer=sgd optimizer.batch_size=16 steps=70 points=4", "optimizer=sgd points=5 objective_rows=40"]
CASES_OF_DC1156B = [
    ([LINEAR, MLP, f"{SMALL} engine=torch"], [*SAMPLINGS, *DECAYING, *BUDGETS]),
    (
        [MLP],
        [
            "optimizer=adamw protocol=practice grad_norm=true",
            "optimizer=muon",
            "optimizer=soap",
            "optimizer=schedule_free",
        ],
    ),
]
CASES_BY_RELEASE = {
    "72bfd2d": CASES,
    "d3cd7ff": CASES + CASES_OF_D3CD7FF,
    "dc1156b": CASES + CASES_OF_D3CD7FF + CASES_OF_DC1156B,
}


def hashed(*arrays):
    return hashlib.sha256(b"".join(np.asarray(array, float).tobytes() for array in arrays)).hexdigest()[:16]


def of_runs(overrides):
    spec = parse_study(compose("tune", [*overrides.split(), *([] if "steps=" in overrides else ["passes=12"])]))
    problem = load(spec.run.task)
    params = space_for(problem, spec.run, spec.search).complete({})
    (alone,) = run(problem, spec.run.job([params], detailed=True))
    numbers = [alone.curves[name] for name in ("objective", "grad_norm_sq", "test_accuracy")]
    bundle = [params | {"alpha": params.get("alpha", 1) * factor} for factor in (0.3, 3, 1e9)]
    numbers += [each.curves["objective"] for each in run(problem, spec.run.job(bundle, passes=4))]
    return hashed(*numbers, alone.weights, alone.validation_accuracy or 0)


def of_the_classifier():
    random = np.random.default_rng(0)
    X = random.normal(3, 2, (300, 6)) * (random.random((300, 6)) < [1, 1, 0.8, 0.6, 0.2, 0.1])
    model = SVRGClassifier().fit(X, X[:, :3].argmax(axis=1))
    return hashed(model.coef_, model.intercept_)


if __name__ == "__main__":
    gc.set_threshold(200_000)  # compiling makes millions of objects
    cases = [" ".join(parts) for case in CASES_BY_RELEASE[sys.argv[1]] for parts in itertools.product(*case)]
    json.dump({case: of_runs(case) for case in cases} | {"classifier": of_the_classifier()}, sys.stdout, indent=0)

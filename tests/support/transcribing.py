"""What a job should give, by the plain algorithms on the same samples."""

import functools
import itertools
import math

import numpy as np
from scipy import sparse

from pipeline.engines.sampling import Sampler
from tasks.models import nets
from tests.support import algorithms, oracle

RULES = {"polynomial": algorithms.plain} | {
    name: getattr(algorithms, name) for name in ("adagrad", "adam", "lion", "momentum")
}


def oracle_of(problem, l2, sampling="uniform"):
    spec, data = problem.spec, problem.data
    a = data.train.features.toarray() if sparse.issparse(data.train.features) else data.train.features / data.pixel_max
    shared = data.train.labels, len(data.classes), l2
    if spec.model == "blocks":
        return oracle.BlockNet(a, spec.block_size, *shared)
    if spec.model == "mlp":
        return oracle.Mlp(a.reshape(len(a), -1), [spec.width] * spec.depth, *shared)
    norms = (a**2).sum(axis=1) * (1 if data.train.weights is None else data.train.weights)
    weights = norms.mean() / np.where(norms, norms, 1) if sampling == "smoothness" else None
    return oracle.Linear(a, data.train.labels, spec.loss, l2, spec.smoothing, weights, data.train.weights)


def start_of(problem, seed):
    if problem.spec.is_linear:
        return np.zeros(problem.data.train.features.shape[1] * problem.scores_per_row)
    return nets.initial_weights(nets.problem_layers(problem), seed).astype(float)


def transcribed(problem, job, next_start=None, rule=None):
    """The oracle, and (evaluations spent, x) at the start and after each step that the budget pays for."""
    method, (lane,) = job.method, job.lanes
    f = oracle_of(problem, lane.l2, method.sampling)
    schedule = method.schedule or ("constant" if method.step == "adagrad" else "polynomial")
    passes_per_step = 0 if method.gradient == "full" else lane.batch_size / problem.rows
    steps = 1
    if method.warmup or schedule in ("cosine", "cosine_to_tenth", "linear"):
        steps = len(_history(f, problem, job, lambda x, g: x, next_start)) - 1
    lengths = algorithms.lengths(schedule, lane.alpha, lane.beta, passes_per_step, steps, method.warmup)
    rule = rule or RULES[method.step](**lane.options)
    return f, _history(f, problem, job, lambda x, g: rule(x, g, next(lengths)), next_start)


def at_whole_passes(history, n, passes):
    """The last iterate that each whole number of passes pays for."""
    return [[x for spent, x in history if spent <= p * n][-1] for p in range(passes + 1)]


def shuffled(n, random):
    """Each row in turn changes places with one of those up to it."""
    order = list(range(n))
    for row in range(n):
        place = int(random.random() * (row + 1))
        order[row], order[place] = order[place], order[row]
    return np.array(order)


def batches_of(problem, job):
    """Epochs are cut here from the seed's orders. Only rows that are drawn with replacement come from the product."""
    n, size, seed = problem.rows, job.lanes[0].batch_size, np.random.SeedSequence(job.seed).spawn(2)[0]
    if job.method.sampling in ("uniform", "smoothness"):
        sampler = Sampler(problem, job.method.sampling, seed)
        return (sampler.draw(1, size)[0] for _ in itertools.count())
    orders = (shuffled(n, random) for random in itertools.repeat(np.random.default_rng(seed)))
    orders = orders if job.method.sampling == "shuffle" else itertools.repeat(next(orders))
    return (order[start : start + size] for order in orders for start in range(0, n - size + 1, size))


def _history(f, problem, job, step, next_start):
    n, size = problem.rows, job.lanes[0].batch_size
    batches = batches_of(problem, job)
    history = [(0, start_of(problem, job.seed))]
    plain_start = (algorithms.sgd, int(job.method.sgd_passes * n / size))
    for algorithm, most in (plain_start, (_algorithm(problem, job, next_start), None)):
        for cost, x in itertools.islice(algorithm(f, history[-1][1], n, lambda: next(batches), step), most):
            if history[-1][0] + cost > job.passes * n:
                return history
            history.append((history[-1][0] + cost, x))
    return history


def _algorithm(problem, job, next_start):
    method, (lane,) = job.method, job.lanes
    m = max(1, int(lane.epoch_length * problem.rows / lane.batch_size))
    m0 = 1 if method.snapshot == "last" else method.tail_length or math.ceil(m ** (2 / 3) - 1e-9)
    charge = 1 if problem.spec.is_linear or job.cost == "paper" else 2
    # Like the samples, PAGE's coins are the product's. After them come full gradients, as many as would still fit.
    stages = [stage for stage in job.plan(problem).stages if stage.round >= 0 and method.gradient == "page"]
    coins = [not stage.batch_size for stage in stages for _ in range(stage.steps)]
    return {
        "full": algorithms.gd,
        "minibatch": algorithms.sgd,
        "variance_reduced": functools.partial(
            algorithms.svrg, m=m, charge=charge, next_start=next_start or algorithms.averaged(m0)
        ),
        "saga": algorithms.saga,
        "sarah": functools.partial(algorithms.sarah, m=m),
        "page": functools.partial(algorithms.page, coins=itertools.chain(coins[1:], itertools.repeat(True))),
    }[method.gradient]

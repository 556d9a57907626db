"""What shuffled epochs cost against drawing with replacement, and protocol=practice against a plain torch loop."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.harness import L2, Bench, Table, seconds, versus
from pipeline.config.composition import compose
from pipeline.config.specs import parse_study
from pipeline.engines.jobs import Job
from pipeline.engines.trajectories import run
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from tasks.load import load
from tasks.problem import Split
from tasks.user_code.threads import one_torch_thread

_SYMBOLS, _LENGTH, _WIDTH, _BATCH = 64, 32, 64, 32


def sequences(rows: int, seed: int) -> TensorDataset:
    """Generated ones. Only their size matters here."""
    tokens = torch.randint(_SYMBOLS, (rows, _LENGTH), generator=torch.Generator().manual_seed(seed))
    return TensorDataset(tokens, tokens.roll(1, 1))


class Transformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        layers = [nn.TransformerEncoderLayer(_WIDTH, 4, 4 * _WIDTH, dropout=0, batch_first=True) for _ in range(2)]
        self.layers = nn.Sequential(nn.Embedding(_SYMBOLS, _WIDTH), *layers, nn.Linear(_WIDTH, _SYMBOLS))

    def forward(self, tokens: Tensor) -> Tensor:
        return self.layers(tokens).transpose(1, 2)


def _plain_loop(train: Split, held_out: Sequence[Split], points: int) -> None:
    def loader(split: Split, **options: object) -> DataLoader[tuple[Tensor, ...]]:
        return DataLoader(TensorDataset(*map(torch.from_numpy, (split.features, split.labels))), **options)  # type: ignore[arg-type]

    @torch.no_grad()
    def measure() -> None:
        model.eval()
        for split in held_out:
            sum(float(nn.functional.cross_entropy(model(x), y)) for x, y in loader(split, batch_size=512))
        model.train()

    model, batches = Transformer(), loader(train, batch_size=_BATCH, shuffle=True, drop_last=True)
    optimizer = torch.optim.Adam(model.parameters())
    with one_torch_thread():
        measure()
        for step, (x, y) in enumerate(batches, 1):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x), y).backward()
            optimizer.step()
            if step % (len(batches) // points) == 0:
                measure()


def _of_torch(bench: Bench, points: int) -> Table:
    target_configs = [f"task.module={{_target_:{__name__}.Transformer}}"] + [
        f"task.{key}={{_target_:{__name__}.sequences,rows:{rows},seed:{rows}}}"
        for key, rows in (("dataset", 8000), ("test_dataset", 1600))
    ]
    words = ["task=file", "task.data=custom", "task.model=custom", "optimizer=adam", "protocol=practice", "passes=1"]
    spec = parse_study(compose("tune", [*words, *target_configs, f"points={points}"])).run
    problem, lanes = load(spec.task), [{"alpha": 1e-3, "batch_size": _BATCH, "l2": 0.0}]
    train, validation, test = problem.data.train, problem.data.validation, problem.data.test
    assert validation
    assert test
    work: dict[str, Callable[[], object]] = {
        "trial": functools.partial(run, problem, spec.job(lanes)),
        "fresh": functools.partial(run, problem, spec.job(lanes, detailed=True)),
        "a plain loop that validates": functools.partial(_plain_loop, train, [validation], points),
        "a plain loop that validates and tests": functools.partial(_plain_loop, train, [validation, test], points),
    }
    times = bench.medians({name: functools.partial(seconds, each) for name, each in work.items()})
    trial, fresh = times.pop("trial"), times.pop("fresh")
    what = f"of a transformer, one pass, points={points}"
    return versus(f"a trial {what}", times | {"ours": trial})[:1] + versus(
        f"a fresh run {what}", times | {"ours": fresh}
    )


def _of_shuffling(bench: Bench, name: str, gradient: str, batch: int) -> Table:
    problem, lanes = bench.problem("w8a"), tuple(Hyperparameters(a, L2, 0.5, batch) for a in np.geomspace(1e-3, 1, 8))
    jobs = {
        words: Job(Method(gradient=gradient, sampling=way), lanes, 0, 300)
        for words, way in (("ours", "shuffle"), ("rows drawn with replacement", "uniform"))
    }
    times = bench.medians(
        {words: functools.partial(seconds, functools.partial(run, problem, job)) for words, job in jobs.items()}
    )
    return versus(f"shuffled {name} at batch {batch}, 8 side by side, w8a", times)


def measure(bench: Bench) -> Table:
    bundles = (("SGD", "minibatch", 1), ("SGD", "minibatch", 16), ("SVRG", "variance_reduced", 4))
    rows = [row for each in bundles for row in _of_shuffling(bench, *each)]
    return rows + [row for points in (1, 10) for row in _of_torch(bench, points)]

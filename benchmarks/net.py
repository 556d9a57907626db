"""An SVRG pass on the MNIST net, on one core: the compiled engine against PyTorch.

A pass is n gradient evaluations of SVRG-3 or 4 with the paper's epoch of 5n samples: one eleventh of it is
snapshot, and the rest is steps that evaluate each sample twice. The peers get blocks that are already
gathered and in float32, fused updates, and no optimizer class.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.harness import Bench, Table, versus
from pipeline.engines.jobs import Job
from pipeline.engines.nets.blocks.engine import BlockEngine
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.method import Method
from pipeline.methods.step_rules.adagrad import EPSILON
from tasks.models import nets
from tasks.problem import Problem

ALPHA, L2, EPOCH_LENGTH = 0.05, 1e-4, 5
_OUR_SAMPLES = 300_000
_PEER_STEPS = 400
_PEER_SNAPSHOT_BATCH = 250


def _loss(weights: list[Tensor], blocks: Tensor, labels: Tensor) -> Tensor:
    hidden = functional.softplus((blocks * weights[0]).sum(1) + weights[1])
    return functional.cross_entropy(functional.linear(hidden, weights[2], weights[3]), labels)


class Peer:
    """The same method as a hand-written PyTorch loop, eager or with the whole step compiled."""

    def __init__(self, blocks: Tensor, labels: Tensor, weights: list[np.ndarray], compiled: bool) -> None:
        self._blocks, self._labels = blocks, labels
        self.x, self._anchor = ([torch.tensor(w, requires_grad=not compiled) for w in weights] for _ in range(2))
        self._full, self._squares = ([torch.zeros(w.shape) for w in weights] for _ in range(2))
        self._gradient: Callable[..., Any] = self._autograd
        self._chunk_gradient: Callable[..., Any] = self._autograd
        self._step: Callable[[Tensor], None] = self._one_step
        if compiled:
            self._gradient = torch.func.grad(_loss)
            self._chunk_gradient = torch.compile(self._gradient, dynamic=False)
            self._step = torch.compile(self._one_step, dynamic=False)

    def snapshot(self) -> None:
        with torch.no_grad():
            torch._foreach_copy_(self._anchor, self.x)
        torch._foreach_zero_(self._full)
        chunks = self._blocks.split(_PEER_SNAPSHOT_BATCH), self._labels.split(_PEER_SNAPSHOT_BATCH)
        for blocks, labels in zip(*chunks, strict=True):
            gradient = self._chunk_gradient(self._anchor, blocks, labels)
            torch._foreach_add_(self._full, gradient, alpha=len(labels) / len(self._labels))

    def steps(self, batches: np.ndarray) -> None:
        for rows in batches:
            self._step(torch.from_numpy(rows))

    @staticmethod
    def _autograd(weights: list[Tensor], blocks: Tensor, labels: Tensor) -> tuple[Tensor, ...]:
        return torch.autograd.grad(_loss(weights, blocks, labels), weights)

    def _one_step(self, rows: Tensor) -> None:
        batch = self._blocks.index_select(0, rows), self._labels.index_select(0, rows)
        estimate = torch._foreach_sub(self._gradient(self.x, *batch), self._gradient(self._anchor, *batch))
        with torch.no_grad():
            torch._foreach_add_(estimate, self._full)
            torch._foreach_add_(estimate, self.x, alpha=L2)
            torch._foreach_addcmul_(self._squares, estimate, estimate)
            roots = torch._foreach_sqrt(self._squares)
            torch._foreach_add_(roots, EPSILON)
            torch._foreach_addcdiv_(self.x, estimate, roots, value=-ALPHA)


def contestants(problem: Problem) -> tuple[BlockEngine, Callable[[bool], Peer]]:
    """Our engine, and a maker of peers that start from the same weights."""
    method = Method(gradient="variance_reduced", step="adagrad")
    engine = BlockEngine(problem, Job(method, (Hyperparameters(ALPHA, L2),), seed=0, passes=1))
    train, shape = problem.data.train, problem.data.train.features.shape[1:]
    layers = nets.unflatten(nets.layers(problem.spec, shape, len(problem.data.classes)), engine.get_weights()[0])
    gathered = train.features.reshape(problem.rows, -1).take(nets.block_pixels(shape, problem.spec.block_size), 1)
    blocks = torch.from_numpy(gathered).float().div_(problem.data.pixel_max)
    weights = [array for layer in layers for array in layer]
    return engine, lambda compiled: Peer(blocks, torch.tensor(train.labels), weights, compiled)


def _seconds_per_pass(
    rows: int, snapshot: Callable[[], None], steps: Callable[[np.ndarray], None], shape: tuple[int, int]
) -> float:
    batches = np.random.default_rng(time.perf_counter_ns()).integers(rows, size=shape)
    started = time.perf_counter()
    snapshot()
    between = time.perf_counter()
    steps(batches)
    epoch = between - started + (time.perf_counter() - between) * EPOCH_LENGTH * rows / batches.size
    return epoch / (1 + 2 * EPOCH_LENGTH)


def measure(bench: Bench) -> Table:
    torch.set_num_threads(1)
    problem = bench.problem("mnist", model="blocks")
    engine, new_peer = contestants(problem)
    peers = {"eager PyTorch": new_peer(False), "torch.compile": new_peer(True)}
    timed = functools.partial(functools.partial, _seconds_per_pass, problem.rows)
    table = []
    for batch in (100, 16):
        runs = {"ours": timed(engine.snapshot, lambda b: engine.step(b, 0, None), (_OUR_SAMPLES // batch, batch))}
        runs |= {name: timed(peer.snapshot, peer.steps, (_PEER_STEPS, batch)) for name, peer in peers.items()}
        table += versus(f"SVRG pass on the MNIST net, batch {batch}", bench.medians(runs))
    return table

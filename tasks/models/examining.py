"""Try a user's module and loss on the data once, so that every run and the logged model use them in one way."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tasks.errors import InputError
from tasks.models.criterion import Criterion, ShapeCheck, net_loss, threshold_of, wired
from tasks.models.pooling import shares_of
from tasks.models.torch_model import TorchModel
from tasks.nests import leaves, map_leaves
from tasks.problem import Dataset, Problem, Split, Wiring
from tasks.user_code import target_configs
from tasks.user_code.random_stream import RandomStream
from tasks.user_code.threads import one_torch_thread

_ROWS = 13
_IGNORED = -100  # the label that torch's losses skip, unless they are told another


def examined(problem: Problem) -> Problem:
    """With its wiring, its classes as the outputs show them, and the shares of its splits."""
    spec = problem.spec
    data = problem.data
    cpu = torch.device("cpu")
    advice = "check task.module and task.loss_module"
    with one_torch_thread(), RandomStream(0).active(), torch.enable_grad():
        model = TorchModel.of(problem, 0, cpu)
        loss = net_loss(spec, cpu)
        model.module.eval()
        with target_configs.blamed("The model does not fit the data", advice):
            rows = _telling_rows(data.train.labels)
            outputs = _first_call_that_works(model, data.train, rows)
            targets = model.targets(data.train.labels, rows)
            wiring = _pairing(loss, outputs, targets, Wiring(model.call))  # type: ignore[arg-type]
            criterion = wired(loss, wiring)
            _refuse_a_sum(criterion, outputs, targets)
            data = _with_readout(problem, wiring, loss, outputs, targets)
            splits = {
                name: replace(split, shares=shares_of(split, model, criterion))
                for name in ("train", "validation", "test")
                if (split := getattr(data, name)) is not None and not _is_plain_mean(problem, split)
            }
        if set(model.trainable) & set(TorchModel.of(problem, 0, cpu).trainable):
            raise InputError(
                "task.module gives the same weights each time it is called, so a run would start where another "
                "ended: make the layers inside the function, or return a copy.deepcopy"
            )
    return Problem(spec, replace(data, **splits))


def _is_plain_mean(problem: Problem, split: Split) -> bool:
    """Our own loss is, unless it ignores a label. That spares a pass over all rows."""
    return problem.spec.loss_module is None and split.labels.dtype.kind == "i" and split.labels.min() >= 0


def _telling_rows(labels: np.ndarray) -> np.ndarray:
    """Rows from all over. The lowest and highest labels show up an output layer that is too narrow."""
    rows = np.linspace(0, len(labels) - 1, _ROWS).astype(int)
    if not labels.dtype.names:
        flat = labels.reshape(len(labels), -1)
        rows[1:3] = flat.min(axis=1).argmin(), flat.max(axis=1).argmax()
    return rows


def _first_call_that_works(model: TorchModel, split: Split, rows: np.ndarray) -> Any:
    """A dict's members go by name, and a tuple's in order, unless the module takes the item's inputs as one."""
    names = split.features.dtype.names or ()
    is_tuple = all(map(str.isdigit, names))
    fitting = {"keywords": not is_tuple, "members": bool(names) and (is_tuple or len(names) == 1), "whole": True}
    errors = []
    for model.call in filter(fitting.get, fitting):
        try:
            with torch.no_grad():
                return model.outputs(split.features, rows)
        except Exception as error:
            errors.append(error)
    if not names:
        raise errors[0]
    tried = "; ".join(dict.fromkeys(map(target_configs.one_line, errors)))
    raise InputError(
        f"task.module does not take the inputs {', '.join(names)} ({tried}): "
        "task.ignore leaves members of an item out, and task.label names the target"
    )


def _pairing(loss: Criterion, outputs: Any, targets: Any, plain: Wiring) -> Wiring:
    """The first wiring in which the loss runs and minds which target belongs to which row. An n×n loss does not."""
    working = []
    errors = []
    # Untrained outputs can be all alike. These differ, and are fit for a probability.
    varied = map_leaves(lambda leaf: torch.rand_like(leaf) * 0.8 + 0.1 if leaf.is_floating_point() else leaf, outputs)
    for wiring in _wirings(outputs, targets, plain):
        criterion = wired(loss, wiring)
        try:
            with ShapeCheck():
                criterion(map_leaves(_differentiable, outputs), targets).mean().backward()
            turned = (map_leaves(lambda leaf, by=by: leaf.roll(by, 0), targets) for by in range(4))
            values = [criterion(map_leaves(torch.clone, varied), each).mean().item() for each in turned]
        except Exception as error:
            errors.append(error)
            continue
        if not math.isclose(min(values), max(values), rel_tol=2e-6):
            return wiring
        working.append(wiring)
    if not working:
        raise errors[0]
    return working[0]


def _wirings(outputs: Any, targets: Any, plain: Wiring) -> Iterator[Wiring]:
    if not (isinstance(outputs, Tensor) and isinstance(targets, Tensor)):
        yield plain
        return
    if outputs.shape == (*targets.shape, 1):
        yield replace(plain, squeezes_outputs=True, casts_targets=True)
        yield replace(plain, squeezes_outputs=True)
    shapes = [plain]
    if targets.ndim > 1 and targets.shape[-1] == 1 and targets.shape != outputs.shape:
        shapes.append(replace(plain, squeezes_targets=True))
    for wiring in shapes:
        yield wiring
        if not targets.is_floating_point():
            yield replace(wiring, casts_targets=True)


def _differentiable(leaf: Tensor) -> Tensor:
    return leaf.detach().requires_grad_(leaf.is_floating_point()).clone()


def _refuse_a_sum(criterion: Criterion, outputs: Any, targets: Any) -> None:
    if any(leaf.shape[:1] != (_ROWS,) for leaf in leaves([outputs, targets])):
        return
    batches = (map_leaves(lambda leaf, n=n: torch.cat([leaf] * n), [outputs, targets]) for n in (1, 2))
    once, twice = (criterion(*batch).mean().item() for batch in batches)
    if once and math.isclose(twice, 2 * once, rel_tol=1e-4):
        raise InputError(
            "task.loss_module sums over the rows, so its size would depend on the batch: "
            'make it a mean (reduction="mean"), or give one loss a row'
        )


def _with_readout(problem: Problem, wiring: Wiring, loss: Criterion, outputs: Any, targets: Any) -> Dataset:
    """A task has classes if a row has one target, and either an output for each class or one output for two."""
    data = problem.data
    spec = problem.spec
    has_own_labels = spec.data == "custom"  # all other data has its classes numbered from 0
    if isinstance(outputs, Tensor) and isinstance(targets, Tensor) and targets.numel() == _ROWS:
        splits = filter(None, (data.train, data.validation, data.test))
        values = np.unique(np.concatenate([split.labels for split in splits])).tolist()
        if outputs.numel() == _ROWS and values in ([0, 1], [-1, 1]):
            threshold = threshold_of(wired(loss, wiring), outputs, torch.full_like(targets, values[0]))
            classes = tuple(values) if has_own_labels else data.classes
            return replace(data, classes=classes, wiring=replace(wiring, threshold=threshold))
        if outputs.ndim == 2 and outputs.shape[1] > 1 and not targets.is_floating_point():
            classes = tuple(range(outputs.shape[1])) if has_own_labels else data.classes
            return _without_label(
                replace(data, classes=classes, wiring=wiring), getattr(loss, "ignore_index", _IGNORED)
            )
    if spec.flip:
        raise InputError("Flips need a classifier, and task.module gives no score for each class: leave task.flip out")
    note = "The outputs and targets are not a classifier's, so there is a loss and no accuracy."
    if data.classes and not has_own_labels:
        note += " The targets are the labels' places in sorted order, from 0."
    return replace(data, classes=(), wiring=wiring, notes=(*data.notes, note))


def _without_label(data: Dataset, ignored: int) -> Dataset:
    """Such rows count for nothing in a loss, and must not count against an accuracy."""
    for name in ("validation", "test"):
        split = getattr(data, name)
        if split is None or (is_kept := (split.labels.ravel() != ignored) & (split.labels.ravel() >= 0)).all():
            continue
        if not is_kept.any():
            raise InputError(f"The loss ignores the label of every {name} row: give some of them a class")
        kept = np.flatnonzero(is_kept)
        note = f"Left out {len(split) - len(kept):,} {name} rows whose label the loss ignores."
        changes: dict[str, Any] = {name: Split(split.features[kept], split.labels[kept]), "notes": (*data.notes, note)}
        data = replace(data, wiring=replace(data.wiring, drops_rows=True), **changes)
    return data

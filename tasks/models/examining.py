"""A trial of a user's module and loss on the data, so that every run and the logged model use them in one way."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tasks.errors import InputError
from tasks.models.criterion import Criterion, ShapeCheck, apply_wiring, infer_threshold, net_loss
from tasks.models.placement import on_cpu_if_possible
from tasks.models.pooling import chunk_shares
from tasks.models.torch_model import TorchModel
from tasks.nests import leaves, map_leaves
from tasks.problem import Dataset, Problem, Split, Wiring
from tasks.user_code import target_configs
from tasks.user_code.random_stream import RandomStream
from tasks.user_code.threads import one_torch_thread

_PROBE_ROWS = 13  # the size of the batch on which the module and the loss are tried
_IGNORED = -100  # the label that torch's losses skip, unless they are told another


def examine(problem: Problem) -> Problem:
    """Run the problem's module and loss on a few rows, and return the problem updated with the findings.

    The findings are how to call the module and the loss (`Wiring`), which classes the outputs stand for, and how much
    each chunk of rows counts in the loss of a split (`Split.shares`). A module or loss that does not fit the data
    raises InputError.
    """
    return on_cpu_if_possible(functools.partial(_examine_on, problem))


def _examine_on(problem: Problem, device: torch.device) -> Problem:
    """Do the work of `examine` with the module and the loss on this device."""
    spec = problem.spec
    data = problem.data
    advice = "check task.module and task.loss_module"
    with one_torch_thread(), RandomStream(0).active(), torch.enable_grad():
        model = TorchModel.for_problem(problem, 0, device)
        loss = net_loss(spec, device)
        model.module.eval()
        with target_configs.blame_user_code("The model does not fit the data", advice):
            rows = _probe_rows(data.train.labels)
            outputs = _find_working_call(model, data.train, rows)
            targets = model.targets(data.train.labels, rows)
            wiring = _find_wiring(loss, outputs, targets, Wiring(model.call))  # type: ignore[arg-type]
            criterion = apply_wiring(loss, wiring)
            _reject_summed_loss(criterion, outputs, targets)
            data = _infer_classes(problem, wiring, loss, outputs, targets)
            splits: dict[str, Any] = {}
            for name in ("train", "validation", "test"):
                split = getattr(data, name)
                if split is not None and not _is_plain_mean(problem, split):
                    splits[name] = replace(split, shares=chunk_shares(split, model, criterion))
        # Each run builds its own model, so two builds must not share any parameter.
        second_model = TorchModel.for_problem(problem, 0, device)
        if set(model.trainable) & set(second_model.trainable):
            raise InputError(
                "task.module gives the same weights each time it is called, so a run would start where another "
                "ended: make the layers inside the function, or return a copy.deepcopy"
            )
    return Problem(spec, replace(data, **splits))


def _is_plain_mean(problem: Problem, split: Split) -> bool:
    """Return whether the loss is known to be an unweighted mean over the split's rows.

    If so, the split need not be evaluated to measure how much each chunk of rows counts. This holds for the built-in
    cross-entropy, unless a label is negative, which marks a target to ignore.
    """
    return problem.spec.loss_module is None and split.labels.dtype.kind == "i" and split.labels.min() >= 0


def _probe_rows(labels: np.ndarray) -> np.ndarray:
    """Return the indices of a few evenly spaced rows on which to try the module.

    The rows with the lowest and the highest label are included, to reveal an output layer with too few classes.
    """
    rows = np.linspace(0, len(labels) - 1, _PROBE_ROWS).astype(int)
    if not labels.dtype.names:
        flat = labels.reshape(len(labels), -1)
        rows[1:3] = flat.min(axis=1).argmin(), flat.max(axis=1).argmax()
    return rows


def _find_working_call(model: TorchModel, split: Split, rows: np.ndarray) -> Any:
    """Set `model.call` to the first way of calling the module that works, and return its outputs.

    If a row's inputs are a dict, its entries are first passed as keyword arguments ("keywords"). The entries of a
    tuple, or a dict's only entry, are passed as positional arguments ("members"). The last resort is to pass the inputs
    as one argument ("whole").
    """
    names = split.features.dtype.names or ()
    is_tuple = all(map(str.isdigit, names))
    calls = []
    if not is_tuple:
        calls.append("keywords")
    if names and (is_tuple or len(names) == 1):
        calls.append("members")
    calls.append("whole")

    errors = []
    for call in calls:
        model.call = call
        try:
            with torch.no_grad():
                return model.outputs(split.features, rows)
        except Exception as error:
            errors.append(error)
    if not names:
        raise errors[0]
    tried = "; ".join(dict.fromkeys(map(target_configs.summarize_error, errors)))
    raise InputError(
        f"task.module does not take the inputs {', '.join(names)} ({tried}): "
        "task.ignore leaves members of an item out, and task.label names the target"
    )


def _find_wiring(loss: Criterion, outputs: Any, targets: Any, base: Wiring) -> Wiring:
    """Return the first variant of `base` with which the loss runs and pairs each output with its own target.

    A wiring says how outputs and targets are squeezed and cast before the loss gets them. With the wrong shapes, a loss
    may silently broadcast every output against every target. Its value then stays the same when the targets are rotated
    among the rows, which is how the mistake is detected. If no variant passes that test, the first one that runs
    without an error is returned.
    """
    working = []
    errors = []
    # Untrained outputs can be all alike. These random ones differ, and are valid as probabilities too.
    varied = map_leaves(lambda leaf: torch.rand_like(leaf) * 0.8 + 0.1 if leaf.is_floating_point() else leaf, outputs)
    for wiring in _candidate_wirings(outputs, targets, base):
        criterion = apply_wiring(loss, wiring)
        try:
            with ShapeCheck():
                criterion(map_leaves(_differentiable_copy, outputs), targets).mean().backward()
            values = []
            for shift in range(4):
                rotated = map_leaves(lambda leaf, shift=shift: leaf.roll(shift, 0), targets)
                values.append(criterion(map_leaves(torch.clone, varied), rotated).mean().item())
        except Exception as error:
            errors.append(error)
            continue
        if not math.isclose(min(values), max(values), rel_tol=2e-6):
            return wiring
        working.append(wiring)
    if not working:
        raise errors[0]
    return working[0]


def _candidate_wirings(outputs: Any, targets: Any, base: Wiring) -> Iterator[Wiring]:
    """Yield copies of `base` for each plausible way to squeeze and cast the outputs and targets, likeliest first."""
    if not (isinstance(outputs, Tensor) and isinstance(targets, Tensor)):
        yield base
        return
    if outputs.shape == (*targets.shape, 1):
        yield replace(base, squeezes_outputs=True, casts_targets=True)
        yield replace(base, squeezes_outputs=True)
    shapes = [base]
    if targets.ndim > 1 and targets.shape[-1] == 1 and targets.shape != outputs.shape:
        shapes.append(replace(base, squeezes_targets=True))
    for wiring in shapes:
        yield wiring
        if not targets.is_floating_point():
            yield replace(wiring, casts_targets=True)


def _differentiable_copy(leaf: Tensor) -> Tensor:
    """Return a copy of the tensor that a loss may change in place, tracked by autograd if it holds floats."""
    return leaf.detach().requires_grad_(leaf.is_floating_point()).clone()


def _reject_summed_loss(criterion: Criterion, outputs: Any, targets: Any) -> None:
    """Raise InputError if the loss is a sum over rows, which shows in its doubling when the batch is repeated."""
    # The batch has _PROBE_ROWS rows, and can be repeated only if those are the first axis of every tensor.
    if any(leaf.shape[:1] != (_PROBE_ROWS,) for leaf in leaves([outputs, targets])):
        return

    def loss_of_copies(copies: int) -> float:
        batch = map_leaves(lambda leaf: torch.cat([leaf] * copies), [outputs, targets])
        return criterion(*batch).mean().item()

    once = loss_of_copies(1)
    twice = loss_of_copies(2)
    if once and math.isclose(twice, 2 * once, rel_tol=1e-4):
        raise InputError(
            "task.loss_module sums over the rows, so its size would depend on the batch: "
            'make it a mean (reduction="mean"), or give one loss a row'
        )


def _infer_classes(problem: Problem, wiring: Wiring, loss: Criterion, outputs: Any, targets: Any) -> Dataset:
    """Return the problem's data with this wiring, and with the classes that the module's outputs imply.

    `outputs` and `targets` are those of a trial batch of _PROBE_ROWS rows, and `wiring` says how the loss takes them.
    The task is a classification if each row has one target, and either one output per class or a single output that
    separates two classes.
    """
    data = problem.data
    spec = problem.spec
    has_user_labels = spec.data == "custom"  # all other data has its classes numbered from 0
    if isinstance(outputs, Tensor) and isinstance(targets, Tensor) and targets.numel() == _PROBE_ROWS:
        splits = filter(None, (data.train, data.validation, data.test))
        values = np.unique(np.concatenate([split.labels for split in splits])).tolist()
        if outputs.numel() == _PROBE_ROWS and values in ([0, 1], [-1, 1]):
            threshold = infer_threshold(apply_wiring(loss, wiring), outputs, torch.full_like(targets, values[0]))
            classes = tuple(values) if has_user_labels else data.classes
            return replace(data, classes=classes, wiring=replace(wiring, threshold=threshold))
        if outputs.ndim == 2 and outputs.shape[1] > 1 and not targets.is_floating_point():
            classes = tuple(range(outputs.shape[1])) if has_user_labels else data.classes
            ignored_label = getattr(loss, "ignore_index", _IGNORED)
            return _drop_ignored_rows(replace(data, classes=classes, wiring=wiring), ignored_label)
    if spec.flip:
        raise InputError("Flips need a classifier, and task.module gives no score for each class: leave task.flip out")
    note = "The outputs and targets are not a classifier's, so there is a loss and no accuracy."
    if data.classes and not has_user_labels:
        note += " Each target is its label's index in sorted order, from 0."
    return replace(data, classes=(), wiring=wiring, notes=(*data.notes, note))


def _drop_ignored_rows(data: Dataset, ignored: int) -> Dataset:
    """Return the data without the validation and test rows whose label is `ignored` or negative.

    The loss skips such rows, so they must not lower the accuracy either.
    """
    for name in ("validation", "test"):
        split = getattr(data, name)
        if split is None:
            continue
        labels = split.labels.ravel()
        is_kept = (labels != ignored) & (labels >= 0)
        if is_kept.all():
            continue
        if not is_kept.any():
            raise InputError(f"The loss ignores the label of every {name} row: give some of them a class")
        kept = np.flatnonzero(is_kept)
        note = f"Left out {len(split) - len(kept):,} {name} rows whose label the loss ignores."
        changes: dict[str, Any] = {name: Split(split.features[kept], split.labels[kept]), "notes": (*data.notes, note)}
        data = replace(data, wiring=replace(data.wiring, drops_rows=True), **changes)
    return data

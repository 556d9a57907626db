"""Keys that are set and do nothing, and one that is not set and would help. They are pointed out and not refused."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from pipeline.config.specs import RunSpec, SearchSpec
from pipeline.methods.torch_source import has_modes, source_of
from tasks.losses import LOSSES
from tasks.options.inapplicable_keys import OWN_DATA

_OWN_BLOCK_SIZE = ("digits", "cifar10")  # these tasks' files set it, so the user may not have


def idle_keys(run: RunSpec, search: SearchSpec | None = None) -> list[str]:
    """A sentence for each."""
    found = [*_of_task(run), *_of_run(run), *(_of_search(run, search) if search else ())]
    return (
        [f"{key} does nothing {where}." for key, where in found] + _pointer_to_practice(run, search) + _scheduled(run)
    )


def _scheduled(run: RunSpec) -> list[str]:
    """A task's file may have given it the schedule."""
    method = run.optimizer.method
    if not (method.torch_class and method.schedule not in (None, "constant") and has_modes(source_of(method))):
        return []
    return [f"{run.optimizer.name} looks schedule-free, and gets a {method.schedule} schedule; see optimizer.schedule."]


def _pointer_to_practice(run: RunSpec, search: SearchSpec | None = None) -> list[str]:
    """For a user's own torch task that is trained as in the paper, which its author is unlikely to expect."""
    method = run.optimizer.method
    if (
        not run.task.has_own_code
        or method.sampling != "uniform"
        or run.objective_rows
        or (search and search.uses_validation)
    ):
        return []
    penalty = f"λ = {run.task.l2:g} beside any weight decay, " if run.task.l2 else ""
    return [
        f"This is the paper's protocol, with {penalty}rows drawn with replacement; "
        "protocol=practice has shuffled epochs, no λ, and tunes on the validation loss."
    ]


def _changed(spec: Any, section: str, keys: list[str], where: str) -> Iterator[tuple[str, str]]:
    for field in dataclasses.fields(spec):
        default = field.default_factory() if callable(field.default_factory) else field.default
        if field.name in keys and getattr(spec, field.name) != default:
            yield f"{section}{field.name}", where


def _of_task(run: RunSpec) -> Iterator[tuple[str, str]]:
    task = run.task
    if task.loop:
        return
    idle = ["smoothness"] if task.is_linear else ["loss", "smoothing"]
    if task.model != "mlp":
        idle += ["depth", "width"]
    elif not task.depth:
        yield from _changed(task, "task.", ["width"], "with task.depth=0")
    if task.model != "blocks" and (task.is_linear or task.data not in _OWN_BLOCK_SIZE):
        idle.append("block_size")
    yield from _changed(task, "task.", idle, "on a linear task" if task.is_linear else f"on a {task.model} net")
    if task.is_linear and not LOSSES[task.loss].uses_smoothing:
        yield from _changed(task, "task.", ["smoothing"], f"with the {task.loss} loss")
    if task.data not in (*OWN_DATA, "synthetic", "custom") and not (task.flip or task.validation or task.subset):
        yield from _changed(task, "task.", ["seed"], "here, as no row is drawn or flipped; `seed` drives the runs")


def _of_run(run: RunSpec) -> Iterator[tuple[str, str]]:
    if run.task.is_linear:
        yield from _changed(run, "", ["cost"], "on a linear task, where a sample costs one gradient anyway")
    method = run.optimizer.method
    if method.tail_length and not method.snapshot_rule.reads_tail:
        yield "optimizer.m0", f"with snapshot={method.snapshot}"


def _of_search(run: RunSpec, search: SearchSpec) -> Iterator[tuple[str, str]]:
    if run.is_compiled:
        yield from _changed(search, "search.", ["trial_timeout"], "on a compiled engine")
    if search.sampler != "grid":
        yield from _changed(search, "search.", ["points"], "without a grid")
    if run.task.l2 is not None:
        yield from _changed(search, "search.", ["l2"], "unless task.l2=null")

"""Hints about a config that is valid but probably not what the user meant, such as a key that has no effect."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from pipeline.config.commands import shell_hints
from pipeline.config.composition import Config
from pipeline.config.specs import RunSpec, SearchSpec
from pipeline.engines.metric_names import known_direction
from pipeline.methods.torch_source import has_train_and_eval, import_torch_source
from tasks.losses import LOSSES
from tasks.options.inapplicable_keys import USER_DATA

# The built-in tasks on these data sets set task.block_size, so a changed value need not come from the user.
_DATA_WITH_BLOCK_SIZE = ("digits", "cifar10")


def config_hints(run: RunSpec, search: SearchSpec | None = None) -> list[str]:
    """Return a sentence for each key that has no effect, and for a surprising protocol or schedule."""
    hints = [*_task_hints(run), *_run_hints(run)]
    if search:
        hints += _search_hints(run, search)
    return [*hints, *_protocol_hints(run, search), *_schedule_hints(run)]


def criterion_warning(config: Config) -> str | None:
    """Return a warning if the search criterion is given by its misleading name `auc`, or else None.

    This reads the raw config, because a parsed spec stores `mean_objective` as `auc` too.
    """
    if config["search"].get("criterion") != "auc" or config["search"].get("metric"):
        return None
    return (
        "search.criterion=auc is not the AUC (the area under the ROC curve), nor a metric of that name that a loop "
        "reports: it selects the lowest mean of the objective over a run. Its name is now mean_objective. "
        "To tune for the AUC, use search.metric=validation_auc, or search.metric=auc for a loop's own."
    )


def _task_hints(run: RunSpec) -> Iterator[str]:
    """Yield a hint for each key under `task` that is set but has no effect on this model or data."""
    task = run.task
    if task.command:
        yield from shell_hints(task.command)
    if task.loop:
        return
    unused = ["smoothness"] if task.is_linear else ["loss", "smoothing"]
    if task.model != "mlp":
        unused += ["depth", "width"]
    elif not task.depth:
        yield from _hints_if_set(task, "task.", ["width"], "with task.depth=0")
    # Some built-in image tasks set block_size themselves, so on their data it need not come from the user.
    if task.model != "blocks" and (task.is_linear or task.data not in _DATA_WITH_BLOCK_SIZE):
        unused.append("block_size")
    on_model = "on a linear task" if task.is_linear else f"on a {task.model} net"
    yield from _hints_if_set(task, "task.", unused, on_model)
    if task.is_linear and not LOSSES[task.loss].uses_smoothing:
        yield from _hints_if_set(task, "task.", ["smoothing"], f"with the {task.loss} loss")
    is_published_data = task.data not in (*USER_DATA, "synthetic", "custom")
    if is_published_data and not (task.flip or task.validation or task.subset):
        reason = "here, as no row is drawn or flipped; `seed` drives the runs"
        yield from _hints_if_set(task, "task.", ["seed"], reason)


def _run_hints(run: RunSpec) -> Iterator[str]:
    """Yield a hint if `cost` or `optimizer.m0` is set but has no effect.

    `cost` says how a variance-reduced step is charged to the budget. `m0` (`tail_length`) is the number of last
    iterates from which SVRG picks its next snapshot, and only some snapshot rules read it.
    """
    if run.task.is_linear:
        yield from _hints_if_set(run, "", ["cost"], "on a linear task, where a sample costs one gradient anyway")
    method = run.optimizer.method
    if method.tail_length and not method.snapshot_rule.reads_tail:
        yield f"optimizer.m0 does nothing with snapshot={method.snapshot}."


def _search_hints(run: RunSpec, search: SearchSpec) -> Iterator[str]:
    """Yield a hint for each key under `search` that is set but has no effect."""
    usual_direction = known_direction(search.metric_name)
    if usual_direction not in (None, search.goal.direction) and search.metric_name != "objective":
        usually = f"{search.metric_name} is usually {usual_direction}d"
        yield f"search.direction={search.direction} is followed, though {usually}."
    if run.is_compiled:
        yield from _hints_if_set(search, "search.", ["trial_timeout"], "on a compiled engine")
    if "{overrides}" in (run.task.command or ()) and search.pruner != "none" and search.tuned_curve == "objective":
        yield (
            "A return value comes too late to prune by. Unless the application prints an objective as it goes, "
            "set search.metric to a metric that it does print."
        )
    if search.sampler != "grid":
        yield from _hints_if_set(search, "search.", ["points"], "without a grid")
    if search.pruner != "median":
        yield from _hints_if_set(search, "search.", ["prune_share", "prune_after"], "without search.pruner=median")
    if search.sampler == "none":
        yield from _hints_if_set(search, "search.", ["warm_start"], "with search=none")
    if run.task.l2 is not None:
        yield from _hints_if_set(search, "search.", ["l2"], "unless task.l2=null")


def _hints_if_set(spec: Any, section: str, names: list[str], condition: str) -> Iterator[str]:
    """Yield "KEY does nothing CONDITION." for each of these fields of a spec that is not at its default."""
    for field in dataclasses.fields(spec):
        default = field.default_factory() if callable(field.default_factory) else field.default
        if field.name in names and getattr(spec, field.name) != default:
            yield f"{section}{field.name} does nothing {condition}."


def _protocol_hints(run: RunSpec, search: SearchSpec | None) -> Iterator[str]:
    """Yield a pointer to protocol=practice if a user's torch task is trained as in the SVRG paper.

    The paper's protocol samples rows with replacement, measures the objective on all rows, and uses no validation
    data. It is the default, but the task's author is unlikely to expect it.
    """
    uses_validation = search is not None and search.uses_validation
    is_papers_protocol = run.optimizer.method.sampling == "uniform" and not run.objective_rows and not uses_validation
    if run.task.has_user_code and is_papers_protocol:
        penalty = f"λ = {run.task.l2:g} beside any weight decay, " if run.task.l2 else ""
        yield (
            f"This is the paper's protocol, with {penalty}rows drawn with replacement; "
            "protocol=practice has shuffled epochs, no λ, and tunes on the validation loss."
        )


def _schedule_hints(run: RunSpec) -> Iterator[str]:
    """Yield a hint if a schedule-free optimizer gets a schedule, which a task's file may have set unnoticed.

    A torch optimizer is taken to be schedule-free if it has train() and eval() methods.
    """
    method = run.optimizer.method
    if (
        method.torch_class
        and method.schedule not in (None, "constant")
        and has_train_and_eval(import_torch_source(method))
    ):
        name = run.optimizer.name
        yield f"{name} looks schedule-free, and gets a {method.schedule} schedule; see optimizer.schedule."

"""The bug fixes that altered results, which `replay` lists when an older run does not come out as recorded.

Each one raised the engines' revision by one, and every run is recorded with the revision that computed it.
"""

from collections.abc import Callable
from typing import NamedTuple

from pipeline.config.specs import RunSpec
from pipeline.engines import REVISION


class Correction(NamedTuple):
    """One bug fix that altered results."""

    description: str
    affects: Callable[[RunSpec], bool]  # whether it can have altered a run with this spec


def _is_torch_optimizer_on_autograd(run: RunSpec) -> bool:
    return run.optimizer.method.step_rule.delegates and not run.engine_kind.is_compiled


def _is_user_task_on_autograd(run: RunSpec) -> bool:
    return run.task.has_user_code and not run.engine_kind.is_compiled


def _is_muon_on_user_model(run: RunSpec) -> bool:
    is_muon = run.optimizer.method.torch_factory == "pipeline.methods.muon.muon"
    return is_muon and bool(run.task.module or run.task.loop)


def _for_torch_optimizers(description: str) -> Correction:
    """Return a correction of the autograd engine that affects only runs of a `torch.optim.Optimizer`."""
    return Correction(f"the autograd engine was corrected: {description}", _is_torch_optimizer_on_autograd)


def _for_user_tasks(description: str) -> Correction:
    """Return a correction of the autograd engine that affects only tasks with a user's code."""
    return Correction(f"the autograd engine was corrected: {description}", _is_user_task_on_autograd)


# Oldest first. The first one made revision 2.
CORRECTIONS = (
    _for_torch_optimizers("every gradient that an optimizer asks for is charged"),
    _for_torch_optimizers("an optimizer with train() and eval() is measured in its evaluation mode"),
    _for_torch_optimizers("what is under optimizer.options goes to the optimizer alone, whatever its name"),
    _for_user_tasks("the objective is the loss of the whole training set, with each output against its own target"),
    _for_user_tasks("accuracy follows what the outputs and the loss mean"),
    Correction(
        "the weights of a snapshot's tail were corrected: they are the same with AVX-512 as without",
        lambda run: run.optimizer.method.snapshot_rule.reads_tail,
    ),
    Correction(
        "a data set that augments at random is now drawn afresh at each use", lambda run: bool(run.task.dataset)
    ),
    _for_torch_optimizers("batch norm's statistics are computed again at the point where an optimizer is measured"),
    _for_torch_optimizers("a gradient that an optimizer only copies is not charged"),
    Correction(
        "muon was corrected: position embeddings, class tokens and all heads go to AdamW",
        _is_muon_on_user_model,
    ),
    Correction(
        "run.make_optimizer was corrected: a parameter group's own hyperparameters are used, "
        "and the gradient that a closure computes is clipped",
        lambda run: run.engine_kind.delegates_training and not run.optimizer.method.solver,
    ),
)


def corrections_since(revision: int, run: RunSpec) -> list[str]:
    """Describe the bug fixes since the engines' `revision` that may have altered the result of a run with this spec.

    Each fix in `CORRECTIONS` raised the revision by one, starting from 1.
    """
    if revision > REVISION:
        return [f"the engines had revision {revision}, and this older version has {REVISION}"]
    return [description for description, affects in CORRECTIONS[revision - 1 :] if affects(run)]

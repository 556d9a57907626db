"""The changes that altered results, oldest first. A run is recorded with the revision that computed it."""

from collections.abc import Callable

from pipeline.config.specs import RunSpec
from pipeline.engines import REVISION


def _of_autograd(line: str, is_for_own_optimizers: bool) -> tuple[str, Callable[[RunSpec], bool]]:
    def applies(run: RunSpec) -> bool:
        is_own = run.optimizer.method.step_rule.delegates if is_for_own_optimizers else run.task.has_own_code
        return is_own and not run.engine_kind.is_compiled

    return f"the autograd engine was corrected: {line}", applies


CORRECTIONS = (  # the first made revision 2
    _of_autograd("every gradient that an optimizer asks for is charged", True),
    _of_autograd("an optimizer with train() and eval() is measured in its evaluation mode", True),
    _of_autograd("what is under optimizer.options goes to the optimizer alone, whatever its name", True),
    _of_autograd("the objective is the loss of the whole training set, with each output against its own target", False),
    _of_autograd("accuracy follows what the outputs and the loss mean", False),
    (
        "the weights of a snapshot's tail were corrected: they are the same with AVX-512 as without",
        lambda run: run.optimizer.method.snapshot_rule.reads_tail,
    ),
    ("a data set that augments at random is now drawn afresh at each use", lambda run: bool(run.task.dataset)),
    _of_autograd("batch norm's statistics are computed again at the point where an optimizer is measured", True),
    _of_autograd("a gradient that an optimizer only copies is not charged", True),
)


def corrections_since(revision: int, run: RunSpec) -> list[str]:
    """Those that can have altered such a run."""
    if revision > REVISION:
        return [f"the engines had revision {revision}, and this older version has {REVISION}"]
    return [line for line, applies in CORRECTIONS[revision - 1 :] if applies(run)]

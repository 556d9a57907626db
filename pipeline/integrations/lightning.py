"""A callback for Lightning's Trainer."""

import importlib
import sys
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from pipeline.integrations.logged_metrics import reportable
from pipeline.methods.torch_source import has_train_and_eval

if TYPE_CHECKING:
    from pipeline.engines.loops.running import Run

__all__ = ["ReportCallback"]


def _callback_class() -> type:
    """Return the base class of callbacks, from whichever of Lightning's two packages the user's code has imported.

    Importing the other one too would take over the first one's logging.
    """
    installed = [name for name in ("lightning.pytorch", "pytorch_lightning") if find_spec(name.partition(".")[0])]
    if not installed:
        raise ModuleNotFoundError("This callback needs Lightning: pip install lightning", name="lightning")
    imported = [name for name in installed if name in sys.modules]
    return importlib.import_module((imported or installed)[0]).Callback


class ReportCallback(_callback_class()):  # type: ignore[misc]
    """A Lightning callback that reports what the module logs, after each epoch, validation and test.

    It ends the training if the run has diverged or is pruned. It also calls the optimizer's `eval()` before the model
    is evaluated and `train()` before it is trained, which a schedule-free optimizer needs and Lightning does not do.

    Args:
        run: the first argument of your training loop.
    """

    def __init__(self, run: "Run") -> None:
        self._run = run
        self._step = 0
        # Lightning keeps each metric's latest tensor for ever, so a metric is new only if its tensor is another one.
        self._reported: dict[str, Any] = {}
        self._before_validation: dict[str, Any] = {}

    def on_train_batch_start(self, trainer: Any, *_: Any) -> None:
        _set_mode(trainer, "train")

    def on_validation_start(self, trainer: Any, *_: Any) -> None:
        _set_mode(trainer, "eval")
        self._before_validation = dict(trainer.callback_metrics)

    def on_validation_end(self, trainer: Any, *_: Any) -> None:
        if trainer.sanity_checking:
            return
        self._report(trainer, already_seen=self._before_validation)

    def on_train_epoch_end(self, trainer: Any, *_: Any) -> None:
        _set_mode(trainer, "eval")
        self._report(trainer, already_seen=self._reported)

    # The module's own `on_train_epoch_end` runs after the callback's, so the next two report what that has logged.

    def on_train_epoch_start(self, trainer: Any, *_: Any) -> None:
        self._report(trainer, already_seen=self._reported)

    def on_train_end(self, trainer: Any, *_: Any) -> None:
        self._report(trainer, already_seen=self._reported)

    def on_test_end(self, trainer: Any, *_: Any) -> None:
        self._report(trainer, already_seen=self._reported)

    def _report(self, trainer: Any, already_seen: dict[str, Any]) -> None:
        """Report the trainer's metrics whose tensors are not among those already seen."""
        new = {name: value for name, value in trainer.callback_metrics.items() if value is not already_seen.get(name)}
        self._reported |= new
        # Testing from an earlier checkpoint or with another trainer sets the step back, which a report must not do.
        self._step = max(self._step, trainer.global_step)
        if new and trainer.is_global_zero:
            self._run.report(self._step, **reportable(new))


def _set_mode(trainer: Any, mode: str) -> None:
    """Call "train" or "eval" on each of the trainer's optimizers that has these modes."""
    for optimizer in filter(has_train_and_eval, trainer.optimizers):
        getattr(optimizer, mode)()

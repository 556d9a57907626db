"""A callback for the Trainer of Hugging Face's transformers."""

import warnings
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from pipeline.integrations.logged_metrics import reportable

if not find_spec("transformers"):
    raise ModuleNotFoundError(
        "This callback needs transformers: pip install 'transformers[torch]'", name="transformers"
    )

from transformers import TrainerCallback

if TYPE_CHECKING:
    from pipeline.engines.loops.running import Run

__all__ = ["ReportCallback"]

_DEFAULT_SEED = 42  # of TrainingArguments
_TIMINGS = ("_runtime", "_per_second", "_preparation_time")  # they differ between two runs that are otherwise the same


class ReportCallback(TrainerCallback):
    """A callback for transformers' Trainer that reports what it logs, and the metrics of `predict`.

    It ends the training if the run has diverged or is pruned.

    Args:
        run: the first argument of your training loop.
    """

    def __init__(self, run: "Run") -> None:
        self._run = run
        self._step = 0
        self._learning_rate: float | None = None

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        # With this filter, Trainer logs a loss of 0 for a run that has diverged, which would make it the best trial.
        args.logging_nan_inf_filter = False
        if args.seed == _DEFAULT_SEED != self._run.seed:
            message = "Trainer has its default seed, so all runs draw the same batches: pass seed=run.seed to it"
            warnings.warn_explicit(message, UserWarning, filename="transformers", lineno=0)

    def on_optimizer_step(self, args: Any, state: Any, control: Any, optimizer: Any = None, **_: Any) -> None:
        # Trainer logs its own scheduler's value, which knows nothing of the schedule inside the optimizer.
        self._learning_rate = optimizer.param_groups[0].get("lr")

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if state.global_step >= state.max_steps:
            control.should_log = True  # so that the run has a final loss, whatever `logging_steps` is

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **_: Any) -> None:
        if "learning_rate" in logs and self._learning_rate is not None:
            logs["learning_rate"] = float(self._learning_rate)
        self._report(state, logs)

    def on_predict(self, args: Any, state: Any, control: Any, metrics: Any, **_: Any) -> None:
        self._report(state, metrics)

    def _report(self, state: Any, logs: dict[str, Any]) -> None:
        """Report the logged numbers, except timings."""
        metrics = reportable({name: value for name, value in logs.items() if not name.endswith(_TIMINGS)})
        if "train_runtime" in logs:
            metrics.pop("objective", None)  # the closing summary's `train_loss` is the mean over the whole run
        # Testing with another Trainer sets the step back, which a report must not do.
        self._step = max(self._step, state.global_step)
        if metrics and state.is_world_process_zero:
            self._run.report(self._step, **metrics)

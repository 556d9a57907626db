"""The panels of the paper's figures, each with the studies that it needs."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pipeline.analysis.metrics import OBJECTIVE
from pipeline.analysis.outcomes import Contestant, RunResult
from pipeline.config.composition import Config, compose, merged, quoted
from pipeline.config.specs import StudySpec, parse_study
from pipeline.engines.jobs import Trajectory
from pipeline.experiments.paper.options import ExperimentOptions, PaperOptions, StandIn
from tasks.errors import InputError

# By name, the task's keys for each loss of the accuracy experiment.
LOSSES: dict[str, Config] = {
    **{name: {"loss": name} for name in ("sigmoid", "logistic", "squared")},
    **{f"hinge {width:g}": {"loss": "hinge", "smoothing": width} for width in (0.01, 0.1, 1.0)},
}
_LINEAR_SVRG_PINS = {"batch_size": 1, "epoch_length": 2.0}
# By a contestant's name: its optimizer, and the hyperparameters that the paper fixes.
_RUNNING_TIME_CONTESTANTS: dict[str, tuple[str, Config]] = {
    "sgd": ("sgd", {"batch_size": 1}),
    "svrg1_constant": ("svrg1", _LINEAR_SVRG_PINS | {"beta": 0.0}),
    "svrg1": ("svrg1", _LINEAR_SVRG_PINS),
    # Not in the paper: SVRG after one pass of SGD.
    "svrg_warm_constant": ("svrg_warm", _LINEAR_SVRG_PINS | {"beta": 0.0}),
    "svrg_warm": ("svrg_warm", _LINEAR_SVRG_PINS),
}
_NET_CONTESTANTS: dict[str, tuple[str, Config]] = {
    **{name: (name, {"batch_size": 100}) for name in ("sgd", "adagrad")},
    **{name: (name, {"batch_size": 100, "epoch_length": 5.0}) for name in ("svrg1", "svrg2", "svrg3")},
    "svrg4": ("svrg4", {"batch_size": 16, "epoch_length": 5.0}),
    # For a claim that the paper makes without a figure.
    **{f"{name}_batch16": (name, {"batch_size": 16}) for name in ("sgd", "adagrad")},
}


@dataclass(eq=False)
class Panel:
    """One plot of a figure: the losses or optimizers that compete on one task, at one λ or share of flipped labels."""

    experiment: str
    task: str
    data: str  # the task's name, marked if other files stand in for its data
    value: float  # the share of flipped labels, or λ
    specs: dict[str, StudySpec]  # by loss or by optimizer
    contestants: dict[str, Contestant] = field(default_factory=dict)  # the results; empty unless it has run
    missing: str = ""  # why it cannot run
    source: str = ""  # where the data came from
    test_rows: int = 0

    def runs(self, name: str) -> Sequence[RunResult]:
        """Return a contestant's runs that count as independent samples.

        With one tuning, these are its runs on fresh seeds. With several tunings, there is one run for each: the
        one with the median final objective among that tuning's runs on fresh seeds.
        """
        contestant = self.contestants[name]
        if len(contestant.tunings) == 1:
            return contestant.reruns
        diverged = RunResult(contestant.params or {}, 0, Trajectory("diverged", {"objective": np.empty(0)}))
        median_runs = []
        for tuning in contestant.tunings:
            ordered = sorted(tuning.reruns, key=lambda run: OBJECTIVE.values([run])[0])
            median_runs.append(ordered[len(ordered) // 2] if ordered else diverged)
        return median_runs

    @property
    def condition(self) -> str:
        """The panel's λ or share of flipped labels, as text."""
        return f"{self.value:.1%} flipped" if self.experiment == "accuracy" else f"λ = {self.value:g}"

    @property
    def title(self) -> str:
        """The panel's name in figures and tables."""
        return f"{self.data}, {self.condition}"


def build_panels(options: PaperOptions, experiment: str, task: str) -> list[Panel]:
    """Return the panels of one of the paper's experiments on one task, with their studies' specs and no results yet.

    A panel is one plot. The experiment "accuracy" compares losses, with a panel for each share of flipped labels.
    "running_time" and "nets" compare optimizers, with a panel for each L2 penalty λ.
    """
    # A stand-in is a file that the user supplies in place of a data set that is not available.
    stand_in = options.stand_ins.get(task, StandIn())
    files = {key: str(Path(path)) for key, path in dataclasses.asdict(stand_in).items() if path}
    data = _data_name(task, stand_in)
    experiment_options: ExperimentOptions = getattr(options, experiment)

    def study_spec(name: str, optimizer: str, pins: Config, **task_keys: object) -> StudySpec:
        """Return the study of the contestant `name`, which is `optimizer` with the hyperparameters `pins` fixed."""
        changes = {"task": files | task_keys | {"name": data}, "optimizer": pins | {"name": name}}
        config = merged(_tune_config(task, optimizer), changes | {"seed": options.seed, "cost": "paper"})
        study = parse_study(merged(config, experiment_options.tune), label="paper")
        if study.run.passes % 1 or study.run.steps or study.run.points:
            raise InputError(f"the paper's claims count whole passes, so {experiment}.tune takes no other budget")
        return study

    specs_by_value: dict[float, dict[str, StudySpec]] = {}
    if experiment == "accuracy":
        optimizer, pins = _RUNNING_TIME_CONTESTANTS["svrg1_constant"]
        for flip in options.accuracy.flips:
            specs_by_value[flip] = {
                loss: study_spec("svrg1_constant", optimizer, pins, flip=flip, l2=None, **loss_keys)
                for loss, loss_keys in LOSSES.items()
            }
    elif experiment == "running_time":
        for l2 in options.running_time.l2:
            specs_by_value[l2] = {
                name: study_spec(name, optimizer, pins, l2=l2)
                for name, (optimizer, pins) in _RUNNING_TIME_CONTESTANTS.items()
            }
    else:
        shared_range = {"space": {"alpha": options.nets.alpha | {"default": None, "net_default": None}}}
        for l2 in (0.0, _tune_config(task, "sgd")["task"]["l2"]):
            specs_by_value[l2] = {
                name: study_spec(name, optimizer, pins | shared_range, l2=l2)
                for name, (optimizer, pins) in _NET_CONTESTANTS.items()
            }
    return [Panel(experiment, task, data, value, specs) for value, specs in specs_by_value.items()]


def _data_name(task: str, stand_in: StandIn) -> str:
    """Return the task's name, marked if other files stand in for its data."""
    if stand_in.train:
        return f"{task} stand-in"
    if stand_in.test:
        return f"{task} (stand-in test set)"
    return task


@functools.cache
def _tune_config(task: str, optimizer: str) -> Config:
    """Return the config of the `tune` command for a task and an optimizer."""
    return compose("tune", [f"task={quoted(task)}", f"optimizer={optimizer}"])

"""The panels of the paper's figures, each as studies for `tune` to run."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pipeline.analysis.measures import OBJECTIVE
from pipeline.analysis.outcomes import Contestant, RunResult
from pipeline.config.composition import Config, compose, merged, quoted
from pipeline.config.specs import StudySpec, parse_study
from pipeline.engines.jobs import Trajectory
from pipeline.experiments.paper.options import Experiment, PaperOptions, StandIn
from tasks.errors import InputError

LOSSES: dict[str, Config] = {
    **{name: {"loss": name} for name in ("sigmoid", "logistic", "squared")},
    **{f"hinge {width:g}": {"loss": "hinge", "smoothing": width} for width in (0.01, 0.1, 1.0)},
}
# By name: the optimizer's config, and the settings that the paper fixes.
_LINEAR = {"batch_size": 1, "epoch_length": 2.0}
_RUNNING_TIME: dict[str, tuple[str, Config]] = {
    "sgd": ("sgd", {"batch_size": 1}),
    "svrg1_constant": ("svrg1", _LINEAR | {"beta": 0.0}),
    "svrg1": ("svrg1", _LINEAR),
    # Not in the paper: SVRG after one pass of SGD.
    "svrg_warm_constant": ("svrg_warm", _LINEAR | {"beta": 0.0}),
    "svrg_warm": ("svrg_warm", _LINEAR),
}
_NETS: dict[str, tuple[str, Config]] = {
    **{name: (name, {"batch_size": 100}) for name in ("sgd", "adagrad")},
    **{name: (name, {"batch_size": 100, "epoch_length": 5.0}) for name in ("svrg1", "svrg2", "svrg3")},
    "svrg4": ("svrg4", {"batch_size": 16, "epoch_length": 5.0}),
    # For a claim that the paper makes without a figure.
    **{f"{name}_batch16": (name, {"batch_size": 16}) for name in ("sgd", "adagrad")},
}


@dataclass(eq=False)
class Panel:
    experiment: str
    task: str
    data: str  # the task's name, marked if files stand in for it
    value: float  # the share of flipped labels, or λ
    specs: dict[str, StudySpec]  # by loss or by optimizer
    contestants: dict[str, Contestant] = field(default_factory=dict)  # empty unless it has run
    missing: str = ""  # why it cannot run
    source: str = ""
    test_rows: int = 0

    def runs(self, name: str) -> Sequence[RunResult]:
        """One for each sample: a single tuning's fresh runs, or of each of several its median one by objective."""
        contestant = self.contestants[name]
        if len(contestant.tunings) == 1:
            return contestant.reruns
        lost = RunResult(contestant.params or {}, 0, Trajectory("diverged", {"objective": np.empty(0)}))
        ordered = (sorted(each.reruns, key=lambda run: OBJECTIVE.values([run])[0]) for each in contestant.tunings)
        return [runs[len(runs) // 2] if runs else lost for runs in ordered]

    @property
    def setting(self) -> str:
        return f"{self.value:.1%} flipped" if self.experiment == "accuracy" else f"λ = {self.value:g}"

    @property
    def title(self) -> str:
        return f"{self.data}, {self.setting}"


def panels_of(options: PaperOptions, experiment: str, task: str) -> list[Panel]:
    stand_in = options.stand_ins.get(task, StandIn())
    files = {key: str(Path(path)) for key, path in dataclasses.asdict(stand_in).items() if path}
    data = task + (" stand-in" if stand_in.train else " (stand-in test set)" if stand_in.test else "")
    settings: Experiment = getattr(options, experiment)

    def spec(name: str, optimizer: str, pins: Config, **task_keys: object) -> StudySpec:
        changes = {"task": files | task_keys | {"name": data}, "optimizer": pins | {"name": name}}
        config = merged(_composed(task, optimizer), changes | {"seed": options.seed, "cost": "paper"})
        study = parse_study(merged(config, settings.tune), label="paper")
        if study.run.passes % 1 or study.run.steps or study.run.points:
            raise InputError(f"the paper's claims count whole passes, so {experiment}.tune takes no other budget")
        return study

    specs: dict[float, dict[str, StudySpec]]
    if experiment == "accuracy":
        name = "svrg1_constant"
        specs = {
            flip: {loss: spec(name, *_RUNNING_TIME[name], flip=flip, l2=None, **keys) for loss, keys in LOSSES.items()}
            for flip in options.accuracy.flips
        }
    elif experiment == "running_time":
        specs = {
            l2: {name: spec(name, *given, l2=l2) for name, given in _RUNNING_TIME.items()}
            for l2 in options.running_time.l2
        }
    else:
        space = {"space": {"alpha": options.nets.alpha | {"default": None, "net_default": None}}}
        specs = {
            l2: {name: spec(name, optimizer, pins | space, l2=l2) for name, (optimizer, pins) in _NETS.items()}
            for l2 in (0.0, _composed(task, "sgd")["task"]["l2"])
        }
    return [Panel(experiment, task, data, value, each) for value, each in specs.items()]


@functools.cache
def _composed(task: str, optimizer: str) -> Config:
    return compose("tune", [f"task={quoted(task)}", f"optimizer={optimizer}"])

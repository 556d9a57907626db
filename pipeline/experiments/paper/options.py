"""The validated config of the `paper` command."""

import dataclasses
from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from pipeline.config import limits
from pipeline.config.composition import Config
from pipeline.config.parsing import parse_fields
from tasks.errors import InputError
from tasks.options.checking import OneOrMore, checked_dataclass

EXPERIMENTS_WITH_PANELS = ("accuracy", "running_time", "nets")
EXPERIMENTS = ("theory", *EXPERIMENTS_WITH_PANELS)
# The key `figure` takes the number of a figure in the paper, or an experiment's name.
_EXPERIMENT_BY_FIGURE = {
    "1": "accuracy",
    "2": "running_time",
    "3": "nets",
    "4": "accuracy",
    "5": "running_time",
    "6": "nets",
} | {name: name for name in EXPERIMENTS}


@checked_dataclass
class ExperimentOptions:
    """The keys that every experiment on real data has."""

    tasks: OneOrMore[str]
    tune: dict[str, Any]  # keys of the `tune` command, for each of the experiment's studies


@checked_dataclass
class AccuracyOptions(ExperimentOptions):
    """The keys of the experiment that compares losses under label noise."""

    flips: OneOrMore[NonNegativeFloat]  # shares of flipped labels; each makes a panel


@checked_dataclass
class RunningTimeOptions(ExperimentOptions):
    """The keys of the experiment that compares SGD and SVRG on linear models."""

    l2: OneOrMore[NonNegativeFloat]  # values of λ; each makes a panel


@checked_dataclass
class NetsOptions(ExperimentOptions):
    """The keys of the experiment on neural nets."""

    alpha: dict[str, Any]  # the range of step lengths, which is the same for all optimizers


@checked_dataclass
class TheoryOptions:
    """The keys of the experiment that checks the paper's theorem."""

    rows: Annotated[tuple[Annotated[int, Field(ge=10)], ...], Field(min_length=2)]  # the data sizes n
    epsilon: PositiveFloat  # a run ends when its squared gradient norm is this small


@checked_dataclass
class StandIn:
    """Files to use in place of a data set that is not available."""

    train: str | None = None
    test: str | None = None


@checked_dataclass
class PaperOptions:
    """The config keys of the `paper` command."""

    figure: tuple[str, ...]  # run only these figures or experiments; empty for all
    data: tuple[str, ...]  # run only these tasks; empty for all
    seed: NonNegativeInt
    seeds: limits.Seeds  # the number of fresh seeds on which selected hyperparameters are run
    level: limits.Level  # the significance level of each claim
    stand_ins: dict[str, StandIn]  # by task
    accuracy: AccuracyOptions
    running_time: RunningTimeOptions
    nets: NetsOptions
    theory: TheoryOptions
    tunings: limits.Tunings = 1  # independent tunings of each contestant

    @property
    def basis(self) -> str:
        """A note for the reader on how many tunings the claims rest on."""
        if self.tunings > 1:
            return f"Each claim on data is tested over {self.tunings} tunings, so variance between tunings counts."
        return (
            "Each claim rests on one tuning of each contestant. Another tuning can change a close panel, and with it "
            "a verdict; tunings=10 allows for that variance."
        )

    def tasks(self, experiment: str) -> list[str]:
        """Return the tasks to run an experiment on, after applying the user's filters `figure=` and `data=`."""
        if self.figure and experiment not in {_EXPERIMENT_BY_FIGURE[figure] for figure in self.figure}:
            return []
        listed = ["synthetic"] if experiment == "theory" else getattr(self, experiment).tasks
        return [task for task in listed if not self.data or task in self.data]


def parse_options(config: Config) -> PaperOptions:
    """Validate the composed config of the `paper` command, and check that it leaves something to run."""
    values = dict(config)
    for key in ("figure", "data"):
        if not isinstance(values[key], list):
            values[key] = [] if values[key] is None else [values[key]]
    options = parse_fields(PaperOptions, values)
    unfiltered = dataclasses.replace(options, figure=(), data=())
    all_tasks = dict.fromkeys(task for experiment in EXPERIMENTS for task in unfiltered.tasks(experiment))
    for key, valid in (("figure", _EXPERIMENT_BY_FIGURE), ("data", all_tasks)):
        for name in getattr(options, key):
            if name not in valid:
                raise InputError(f"unknown {key} '{name}'; choose from {', '.join(valid)}")
    if not any(map(options.tasks, EXPERIMENTS)):
        raise InputError(f"figure {', '.join(options.figure)} does not use {', '.join(options.data)}")
    return options

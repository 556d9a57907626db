"""The config of `paper`, checked."""

import dataclasses
from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from pipeline.config import limits
from pipeline.config.composition import Config
from pipeline.config.parsing import parse_fields
from tasks.errors import InputError
from tasks.options.checking import OneOrMore, checked_dataclass

EXPERIMENTS = ("theory", "accuracy", "running_time", "nets")
_FIGURES = {"1": "accuracy", "2": "running_time", "3": "nets", "4": "accuracy", "5": "running_time", "6": "nets"}
_FIGURES |= {name: name for name in EXPERIMENTS}


@checked_dataclass
class Experiment:
    tasks: OneOrMore[str]
    tune: dict[str, Any]


@checked_dataclass
class Accuracy(Experiment):
    flips: OneOrMore[NonNegativeFloat]


@checked_dataclass
class RunningTime(Experiment):
    l2: OneOrMore[NonNegativeFloat]


@checked_dataclass
class Nets(Experiment):
    alpha: dict[str, Any]


@checked_dataclass
class Theory:
    rows: Annotated[tuple[Annotated[int, Field(ge=10)], ...], Field(min_length=2)]
    epsilon: PositiveFloat


@checked_dataclass
class StandIn:
    train: str | None = None
    test: str | None = None


@checked_dataclass
class PaperOptions:
    figure: tuple[str, ...]
    data: tuple[str, ...]
    seed: NonNegativeInt
    seeds: limits.Seeds
    level: limits.Level
    stand_ins: dict[str, StandIn]
    accuracy: Accuracy
    running_time: RunningTime
    nets: Nets
    theory: Theory
    tunings: limits.Tunings = 1

    @property
    def basis(self) -> str:
        """What the claims rest on."""
        if self.tunings > 1:
            return f"Each claim on data is tested over {self.tunings} tunings, so the luck of tuning is counted."
        return (
            "Each claim rests on one tuning of each setting. Another tuning can change a close panel, and with it a "
            "verdict; tunings=10 counts that luck."
        )

    def wants(self, experiment: str, task: str) -> bool:
        wanted = {_FIGURES[figure] for figure in self.figure} or EXPERIMENTS
        return experiment in wanted and (not self.data or task in self.data)

    def tasks(self, experiment: str) -> list[str]:
        listed = ["synthetic"] if experiment == "theory" else getattr(self, experiment).tasks
        return [task for task in listed if self.wants(experiment, task)]


def parse_options(config: Config) -> PaperOptions:
    values = dict(config)
    for key in ("figure", "data"):
        if not isinstance(values[key], list):
            values[key] = [] if values[key] is None else [values[key]]
    options = parse_fields(PaperOptions, values)
    everything = dataclasses.replace(options, figure=(), data=())
    tasks = dict.fromkeys(task for experiment in EXPERIMENTS for task in everything.tasks(experiment))
    for key, known in (("figure", _FIGURES), ("data", tasks)):
        if unknown := [name for name in getattr(options, key) if name not in known]:
            raise InputError(f"unknown {key} '{unknown[0]}'; choose from {', '.join(known)}")
    if not any(map(options.tasks, EXPERIMENTS)):
        raise InputError(f"figure {', '.join(options.figure)} does not use {', '.join(options.data)}")
    return options

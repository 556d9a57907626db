"""The config of `nightly`, checked."""

import dataclasses
from pathlib import Path
from typing import Annotated

from pydantic import Field, NonNegativeFloat, NonNegativeInt

from pipeline.config import limits
from pipeline.config.composition import CONFIG_DIR, Config, compose, quoted
from pipeline.config.parsing import parse_fields
from pipeline.config.specs import StudySpec, parse_study
from pipeline.storage.store import slug
from tasks.options.checking import OneOrMore, checked_dataclass


@checked_dataclass
class Effects:
    """The smallest changes that matter."""

    objective: NonNegativeFloat = 1e-4  # as a share of the objective
    passes: NonNegativeFloat = 0.2  # as a share of the passes to the target
    accuracy: NonNegativeFloat = 0.005
    diverged: NonNegativeFloat = 0.05  # as a share of all trials
    slowdown: Annotated[float, Field(gt=1)] = 2.0  # as a factor


@checked_dataclass
class Case:
    overrides: OneOrMore[str]  # of `tune`
    optimizers: Annotated[OneOrMore[str], Field(min_length=1)] = (
        "sgd",
        "adagrad",
        "svrg1",
        "svrg2",
        "svrg3",
        "svrg4",
    )

    def specs(self) -> dict[str, StudySpec]:
        return {
            name: parse_study(compose("tune", [*self.overrides, f"optimizer={quoted(name)}"]))
            for name in self.optimizers
        }


@checked_dataclass
class Suite:
    name: str
    cases: Annotated[dict[str, Case], Field(min_length=1)]
    repeats: limits.Seeds = 10  # whole tunings of each optimizer, on different seeds
    level: limits.Level = 0.01  # the chance that a clean night fails a test of quality
    effects: Effects = dataclasses.field(default_factory=Effects)


@checked_dataclass
class NightOptions:
    suite: Suite
    baseline: str | None
    update: bool
    seed: NonNegativeInt

    @property
    def baseline_path(self) -> Path:
        shipped = CONFIG_DIR / "baselines" / f"{slug(self.suite.name)}.json"
        return Path(self.baseline).expanduser().resolve() if self.baseline else shipped


def parse_options(config: Config) -> NightOptions:
    return parse_fields(NightOptions, config)

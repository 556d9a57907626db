"""The validated config of the `nightly` command."""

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
    """The smallest change in each metric that counts as a regression or an improvement."""

    objective: NonNegativeFloat = 1e-4  # as a share of the metric that is tuned on
    passes: NonNegativeFloat = 0.2  # as a share of the passes to the target
    accuracy: NonNegativeFloat = 0.005  # as a difference in test accuracy
    diverged: NonNegativeFloat = 0.05  # as a share of all trials
    slowdown: Annotated[float, Field(gt=1)] = 2.0  # as a factor


@checked_dataclass
class Case:
    """One part of a suite: a task with its budget, and the optimizers to tune on it."""

    overrides: OneOrMore[str]  # Hydra overrides for the `tune` command, which choose the task and the budget
    optimizers: Annotated[OneOrMore[str], Field(min_length=1)] = (
        "sgd",
        "adagrad",
        "svrg1",
        "svrg2",
        "svrg3",
        "svrg4",
    )

    def specs(self) -> dict[str, StudySpec]:
        """Return the spec of each optimizer's study, by the optimizer's name."""
        return {
            name: parse_study(compose("tune", [*self.overrides, f"optimizer={quoted(name)}"]))
            for name in self.optimizers
        }


@checked_dataclass
class Suite:
    """The cases that a nightly sweep runs, and how strictly it checks them."""

    name: str
    cases: Annotated[dict[str, Case], Field(min_length=1)]
    repeats: limits.Seeds = 10  # whole tunings of each optimizer, on different seeds
    level: limits.Level = 0.01  # the chance that any statistical test raises an alarm on unchanged code
    effects: Effects = dataclasses.field(default_factory=Effects)


@checked_dataclass
class NightlyOptions:
    """The config keys of the `nightly` command."""

    suite: Suite
    baseline: str | None  # the baseline's file; None for the shipped one
    update: bool  # write the baseline, and check nothing
    seed: NonNegativeInt

    @property
    def baseline_path(self) -> Path:
        """The file that the user named, or else the shipped baseline of the suite."""
        if self.baseline:
            return Path(self.baseline).expanduser().resolve()
        return CONFIG_DIR / "baselines" / f"{slug(self.suite.name)}.json"


def parse_options(config: Config) -> NightlyOptions:
    """Validate the composed config of the `nightly` command."""
    return parse_fields(NightlyOptions, config)

"""From the config of `compare` to its options, and to one study per task and optimizer."""

import dataclasses
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import Field

from pipeline.config import limits
from pipeline.config.composition import Config, compose, merged, quoted
from pipeline.config.optimizer import keys_that_apply, method_and_space
from pipeline.config.parsing import parse
from pipeline.config.specs import SearchSpec, StudySpec, parse_study
from pipeline.engines.catalogue import engines_for
from tasks.errors import InputError
from tasks.options.checking import checked_dataclass
from tasks.spec import TaskSpec


@checked_dataclass
class CompareOptions:
    seeds: limits.Seeds = 10
    level: Annotated[float, Field(gt=0, lt=1)] = 0.05
    tunings: limits.Tunings | None = None
    per_optimizer: dict[str, Any] = dataclasses.field(default_factory=dict)  # only to be told in the report
    from_lineups: tuple[str, ...] = ()  # likewise; these optimizers are left out where they cannot run


def parse_options(config: Config) -> CompareOptions:
    config = config | {"from_lineups": _optimizers(config)[1]}
    return parse(CompareOptions, {field.name: config[field.name] for field in dataclasses.fields(CompareOptions)})


def names(value: object, key: str) -> list[str]:
    """A config's list of names; one name alone is a list too."""
    listed = parse(list[str], [value] if isinstance(value, str) else value, key)
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"{key} must list one or more names, each once")
    return listed


def task_configs(config: Config, overrides: Sequence[str]) -> list[Config]:
    """The config once for each of `tasks`, with the same overrides."""
    if config["tasks"] is None:
        return [config]
    others = [override for override in overrides if not override.startswith("task=")]
    configs = [compose("compare", [*others, f"task={quoted(task)}"]) for task in names(config["tasks"], "tasks")]
    if len({each["task"]["name"] for each in configs}) < len(configs):
        raise InputError("two of the tasks have the same task.name; give each its own")
    return configs


def study_specs(config: Config) -> list[StudySpec]:
    """A key under `optimizer` goes to every optimizer that has it, and one under `per_optimizer` to that one."""
    listed, optional = _optimizers(config)
    if unknown := config["per_optimizer"].keys() - set(listed):
        raise InputError(f"per_optimizer.{min(unknown)} is not being compared; choose from {', '.join(listed)}")
    common = {key: value for key, value in config["optimizer"].items() if value is not None}
    initial = parse(SearchSpec, config["search"], "search").initial
    specs, unused, untried = [], set(common), {key for each in initial for key in each}
    for name in listed:
        optimizer = _optimizer(name)
        if name in optional and not _can_run(config, optimizer):
            continue
        applies = _applicable(common, optimizer)
        unused -= applies.keys()
        optimizer = merged(merged(optimizer, applies), config["per_optimizer"].get(name, {}))
        settings = {*method_and_space(optimizer)[1], "l2"}
        untried -= settings
        own = [{key: value for key, value in each.items() if key in settings} for each in initial]
        specs.append(parse_study(config | {"optimizer": optimizer, "search": config["search"] | {"initial": own}}))
    if untried:
        raise InputError(f"search.initial has {min(untried)}, which none of {', '.join(listed)} searches")
    if unused:
        raise InputError(f"optimizer.{min(unused)} applies to none of {', '.join(listed)}")
    if len({spec.run.optimizer.name for spec in specs}) < len(specs):
        raise InputError("two of the optimizers have the same `name` in their files; give each its own")
    return specs


def _optimizers(config: Config) -> tuple[list[str], list[str]]:
    """Their names, and those among them that only a line-up brought in. An optimizer's file wins over a line-up."""
    given = names(config["optimizers"], "optimizers")
    lineups = {name: each for name, each in config["lineups"].items() if name in given and not _is_optimizer(name)}
    listed = list(dict.fromkeys(each for name in given for each in names(lineups.get(name, name), f"lineups.{name}")))
    return listed, [name for name in listed if name not in given]


def _optimizer(name: str) -> Config:
    return compose("train", [f"optimizer={quoted(name)}"])["optimizer"]


def _is_optimizer(name: str) -> bool:
    try:
        _optimizer(name)
    except InputError:
        return False
    return True


def _can_run(config: Config, optimizer: Config) -> bool:
    task = parse(TaskSpec, config["task"], "task")
    return bool(engines_for(task, method_and_space(optimizer)[0], config["engine"], config["device"]))


def _applicable(common: Config, optimizer: Config) -> Config:
    method, space = method_and_space(optimizer)
    if "schedule" in common and not method.solver:
        method, space = method_and_space(optimizer | {"schedule": common["schedule"]})
    applies = {key: common[key] for key in keys_that_apply(method, space) if key in common}
    searchable = {*space, *method.update_rule.settings}
    roots = {name.partition(".")[0] for name in searchable}
    if ranges := {name: given for name, given in common.get("space", {}).items() if name.partition(".")[0] in roots}:
        applies["space"] = ranges
    return applies

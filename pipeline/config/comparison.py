"""From the config of `compare` to one study per task and optimizer."""

from collections.abc import Sequence

from pipeline.config.composition import Config, compose, merged, quoted
from pipeline.config.optimizer import keys_that_apply, parse_method
from pipeline.config.parsing import parse
from pipeline.config.specs import StudySpec, parse_study
from tasks.errors import InputError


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
    listed = names(config["optimizers"], "optimizers")
    if unknown := config["per_optimizer"].keys() - set(listed):
        raise InputError(f"per_optimizer.{min(unknown)} is not being compared; choose from {', '.join(listed)}")
    common = {key: value for key, value in config["optimizer"].items() if value is not None}
    specs, unused = [], set(common)
    for name in listed:
        optimizer = compose("train", [f"optimizer={quoted(name)}"])["optimizer"]
        applies = _applicable(common, optimizer)
        unused -= applies.keys()
        optimizer = merged(merged(optimizer, applies), config["per_optimizer"].get(name, {}))
        specs.append(parse_study(config | {"optimizer": optimizer}))
    if unused:
        raise InputError(f"optimizer.{min(unused)} applies to none of {', '.join(listed)}")
    if len({spec.run.optimizer.name for spec in specs}) < len(specs):
        raise InputError("two of the optimizers have the same `name` in their files; give each its own")
    return specs


def _applicable(common: Config, optimizer: Config) -> Config:
    space = optimizer.get("space", {})
    applies = {key: common[key] for key in keys_that_apply(parse_method(optimizer), space) if key in common}
    if ranges := {name: given for name, given in common.get("space", {}).items() if name in space}:
        applies["space"] = ranges
    return applies

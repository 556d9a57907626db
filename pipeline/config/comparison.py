"""From the config of `compare` to its options, and to one study per task and optimizer."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

from pydantic import PositiveFloat

from pipeline.config import limits
from pipeline.config.composition import Config, compose, merged, quoted
from pipeline.config.optimizer import for_task, keys_that_apply, method_and_space, without_label
from pipeline.config.parsing import parse, parse_fields
from pipeline.config.schedule_free import is_schedule_free
from pipeline.config.specs import SearchSpec, StudySpec, parse_study, parse_task
from pipeline.engines.catalogue import engines_for
from tasks.errors import InputError
from tasks.options.checking import checked_dataclass
from tasks.options.data import Word

GIVEN_OPTIMIZERS = "optimizers from Python"  # in a config: by name, what their files would hold


@checked_dataclass
class CompareOptions:
    seeds: limits.Seeds = 10
    level: limits.Level = 0.05
    tunings: limits.Tunings | Literal["auto"] | None = None
    max_tunings: limits.Tunings = 24
    margin: PositiveFloat | None = None
    per_optimizer: dict[str, Any] = dataclasses.field(default_factory=dict)  # only to be told in the report
    from_lineups: tuple[str, ...] = ()  # likewise; these optimizers are left out where they cannot run
    labels: dict[str, str] = dataclasses.field(default_factory=dict)  # by name, where reports use other words
    unscheduled: tuple[str, ...] = ()  # these were spared the schedule that was given to all

    def shown(self, name: str) -> str:
        return self.labels.get(name, name)


def parse_options(config: Config) -> CompareOptions:
    listed, optional = compared(config)
    files = {name: _file_of(name, config) for name in listed}
    own = {name: merged(file, _own_keys(name, config)) for name, file in files.items()}
    labels = {
        str(each["name"]): each["label"]
        for each in own.values()
        if each != without_label(each) and each["label"] is not None
    }
    labels = {name: text.strip() for name, text in parse(dict[str, Word], labels, "label of").items()}
    shown = [labels.get(each["name"], each["name"]) for each in own.values()]
    if not all(shown) or (labels and len(set(shown)) < len(shown)):
        raise InputError("a label is empty, or two optimizers would have the same words in reports; give each its own")
    spared = [own[name]["name"] for name, file in files.items() if _is_spared(name, file, config)]
    return parse_fields(CompareOptions, config | {"from_lineups": optional, "labels": labels, "unscheduled": spared})


def names(value: object, key: str) -> list[str]:
    """A config's list of names; one name alone is a list too."""
    listed = parse(list[str], [value] if isinstance(value, str) else value, key)
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"{key} must list one or more names, each once")
    return listed


def study_specs(config: Config) -> list[StudySpec]:
    """A key under `optimizer` goes to every optimizer that has it, and one under `per_optimizer` to that one."""
    listed, optional = compared(config)
    common = {key: value for key, value in config["optimizer"].items() if value is not None}
    initial = parse(SearchSpec, config["search"], "search").initial
    configs = []
    unused = set(common)
    untried = {key for each in initial for key in each}
    for name in listed:
        optimizer = _file_of(name, config)
        if name in optional and not _can_run(config, optimizer):
            continue
        spared = {"schedule"} if _is_spared(name, optimizer, config) else set()
        applies = _applicable({key: value for key, value in common.items() if key not in spared}, optimizer)
        unused -= applies.keys()
        optimizer = merged(merged(optimizer, applies), _own_keys(name, config))
        settings = {*method_and_space(optimizer)[1], "l2"}
        untried -= settings
        own = [{key: value for key, value in each.items() if key in settings} for each in initial]
        configs.append(config | {"optimizer": optimizer, "search": config["search"] | {"initial": own}})
    specs = _on_one_budget(configs)
    if untried:
        raise InputError(f"search.initial has {min(untried)}, which none of {', '.join(listed)} searches")
    if unused:
        raise InputError(f"optimizer.{min(unused)} applies to none of {', '.join(listed)}")
    if len({spec.run.optimizer.name for spec in specs}) < len(specs):
        raise InputError("two of the optimizers have the same `name` in their files; give each its own")
    return specs


def _on_one_budget(configs: Sequence[Config]) -> list[StudySpec]:
    """With a budget in steps, an optimizer that has no batches gets as many gradients as the others."""
    batched = [each for each in configs if each["steps"] and "batch_size" in method_and_space(each["optimizer"])[1]]
    sizes = {run.optimizer.name: run.budget_batch for run in (parse_study(each).run for each in batched)}
    if len(set(sizes.values())) > 1:
        differing = ", ".join(f"{size} for {name}" for name, size in sizes.items())
        raise InputError(f"steps counts batches of one size, which is {differing}: pin one for all, or use passes")
    return [parse_study(each | {"budget_batch": next(iter(sizes.values()), None)}) for each in configs]


def compared(config: Config) -> tuple[list[str], list[str]]:
    """The optimizers, and those among them that only a line-up brought in. An optimizer's file wins over a line-up."""
    given = names(config["optimizers"], "optimizers")
    lineups = {
        name: each for name, each in config["lineups"].items() if name in given and not _is_optimizer(name, config)
    }
    listed = list(dict.fromkeys(each for name in given for each in names(lineups.get(name, name), f"lineups.{name}")))
    variants = [name for name, keys in _per_optimizer(config).items() if "base" in keys]
    if unknown := config["per_optimizer"].keys() - {*listed, *variants}:
        raise InputError(f"per_optimizer.{min(unknown)} is not being compared; choose from {', '.join(listed)}")
    return list(dict.fromkeys(listed + variants)), [name for name in listed if name not in given]


def _per_optimizer(config: Config) -> dict[str, Config]:
    for name, keys in parse(Config, config["per_optimizer"], "per_optimizer").items():
        if not isinstance(keys, dict):
            raise InputError(f"per_optimizer.{name} holds keys, as in per_optimizer.{name}.batch_size=1")
    return config["per_optimizer"]


def _own_keys(name: str, config: Config) -> Config:
    return {key: value for key, value in config["per_optimizer"].get(name, {}).items() if key != "base"}


def _file_of(name: str, config: Config) -> Config:
    """A variant has that of its base, without what `per_optimizer` gives the base."""
    base = config["per_optimizer"].get(name, {}).get("base")
    source = name if base is None else parse(str, base, f"per_optimizer.{name}.base")
    file = config.get(GIVEN_OPTIMIZERS, {}).get(source) or optimizer_file(source)
    file = {"name": name} | for_task(file, parse_task(config["task"]))
    return file if base is None else without_label(file) | {"name": name}


def _is_spared(name: str, optimizer: Config, config: Config) -> bool:
    """Whether a schedule for all would make something else of it."""
    own = _own_keys(name, config)
    is_given = config["optimizer"].get("schedule") not in (None, "constant") and "schedule" not in own
    return is_given and is_schedule_free(merged(optimizer, own), parse_task(config["task"]))


def optimizer_file(name: str) -> Config:
    return compose("train", [f"optimizer={quoted(name)}"])["optimizer"]


def _is_optimizer(name: str, config: Config) -> bool:
    try:
        _file_of(name, config)
    except InputError:
        return False
    return True


def _can_run(config: Config, optimizer: Config) -> bool:
    task = parse_task(config["task"])
    method = method_and_space(optimizer)[0]
    device = config["device"]
    if task.loop:
        return method.solver == "loop" or not (method.solver or method.estimator.takes_snapshots)
    return bool(engines_for(task, method, config["engine"], device if isinstance(device, str) else "several"))


def _applicable(common: Config, optimizer: Config) -> Config:
    method, space = method_and_space(optimizer)
    if method.solver and common.get("sampling") == "smoothness":  # it would not reweight the rows
        common = {key: value for key, value in common.items() if key != "sampling"}
    if "schedule" in common and not method.solver:
        method, space = method_and_space(optimizer | {"schedule": common["schedule"]})
    applies = {key: common[key] for key in keys_that_apply(method, space) if key in common}
    searchable = {*space, *method.update_rule.settings}
    roots = {name.partition(".")[0] for name in searchable}
    if ranges := {name: given for name, given in common.get("space", {}).items() if name.partition(".")[0] in roots}:
        applies["space"] = ranges
    return applies

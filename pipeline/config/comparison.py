"""The config of `compare`, turned into its options and into one study for each optimizer.

`optimizers` may name groups, which stand for several optimizers and are defined under `lineups`. A variant is an
entry of `per_optimizer` with a `base`: a further contestant that starts from another optimizer's file.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

from pydantic import PositiveFloat

from pipeline.config import limits
from pipeline.config.composition import Config, compose, merged, quoted
from pipeline.config.method_keys import SEARCHABLE_METHOD_KEYS
from pipeline.config.metric_keys import MetricName
from pipeline.config.optimizer import (
    BUILTIN_NAMES,
    Params,
    applicable_keys,
    method_and_space,
    suggest_optimizer_key,
    with_loop_method,
    without_label,
)
from pipeline.config.parsing import parse, parse_fields
from pipeline.config.schedule_free import is_schedule_free
from pipeline.config.specs import SearchSpec, StudySpec, parse_study, parse_task
from pipeline.config.suggestions import advise_on_name
from pipeline.config.task_space import task_hyperparameter_names
from pipeline.config.user_arguments import check_common_ranges
from pipeline.engines.catalogue import engines_for
from pipeline.engines.metric_names import Direction
from tasks.errors import InputError
from tasks.options.checking import checked_dataclass
from tasks.options.data import Word

# The Python API puts its `Optimizer` objects in the config under this key: by name, what their files would hold.
PYTHON_OPTIMIZERS = "optimizers from Python"


@checked_dataclass
class CompareOptions:
    """The options of a comparison as a whole, as opposed to those of its studies."""

    seeds: limits.Seeds = 10  # fresh seeds on which each optimizer's selected hyperparameters are run
    level: limits.Level = 0.05  # the significance level, over all pairs of optimizers
    tunings: limits.Tunings | Literal["auto"] | None = None  # independent tunings of each optimizer
    max_tunings: limits.Tunings = 24  # the limit for tunings="auto"
    margin: PositiveFloat | None = None  # a difference in the judged metric that is too small to matter
    judge_by: MetricName | None = None  # the verdict's metric, if it does not follow from the search's
    judge_direction: Direction | None = None  # of `judge_by`
    per_optimizer: dict[str, Any] = dataclasses.field(default_factory=dict)  # kept only so that the report can list it
    from_lineups: tuple[str, ...] = ()  # optimizers that only a group brought in; left out where they cannot run
    labels: dict[str, str] = dataclasses.field(default_factory=dict)  # by optimizer, its name in reports if it differs
    unscheduled: tuple[str, ...] = ()  # schedule-free optimizers, which did not get the schedule given to all

    def display_name(self, name: str) -> str:
        """Return what reports call an optimizer: its label, or else its name."""
        return self.labels.get(name, name)


def parse_options(config: Config) -> CompareOptions:
    """Check the config of `compare` on one task, and return the comparison's options.

    Besides the config's own keys, the options record which optimizers only a group such as `modern` brought in,
    their labels in reports, and which are exempt from a schedule that is given to all.
    """
    names, only_from_groups = compared_optimizers(config)
    files = {name: _base_section(name, config) for name in names}
    sections = {name: merged(file, _overrides_for(name, config)) for name, file in files.items()}
    labels = _parse_labels(list(sections.values()))
    unscheduled = [sections[name]["name"] for name, file in files.items() if _skips_schedule(name, file, config)]
    derived = {"from_lineups": only_from_groups, "labels": labels, "unscheduled": unscheduled}
    return parse_fields(CompareOptions, config | derived)


def study_specs(config: Config) -> list[StudySpec]:
    """Check the config of `compare` on one task, and return the spec of a study for each optimizer.

    A key under `optimizer` goes to every optimizer that has it, and one under `per_optimizer.NAME` to that one only.
    """
    names, only_from_groups = compared_optimizers(config)
    # For a built-in key, null means "not set". For any other key it is kept, since it may be one of a
    # hyperparameter's choices.
    common = {key: value for key, value in config["optimizer"].items() if value is not None or key not in BUILTIN_NAMES}
    initial = parse(SearchSpec, config["search"], "search").initial
    # A common key, or a key of search.initial (the hyperparameters to try first), is an error if no optimizer uses it.
    unused_common = {key for key, value in common.items() if value is not None}
    unused_initial = {key for params in initial for key in params}
    study_configs = []
    for name in names:
        optimizer = _base_section(name, config)
        if name in only_from_groups and not _can_run(optimizer, config):
            continue
        offered = _without_schedule(common) if _skips_schedule(name, optimizer, config) else common
        applied = _applicable_overrides(offered, optimizer)
        unused_common -= applied.keys()
        optimizer = merged(merged(optimizer, applied), _overrides_for(name, config))

        _, space = method_and_space(optimizer)
        searched = {*space, "l2", *task_hyperparameter_names(config["task"])}
        unused_initial -= searched
        search = config["search"] | {"initial": [_restricted_to(params, searched) for params in initial]}
        study_configs.append(config | {"optimizer": optimizer, "search": search})

    specs = _parse_with_equal_budgets(study_configs)
    if specs:
        in_use = [name for spec in specs for name in spec.run.optimizer.space]
        check_common_ranges(common.get("space", ()), in_use, specs[0].run.task, BUILTIN_NAMES)
    if unused_initial:
        raise InputError(f"search.initial has {min(unused_initial)}, which none of {', '.join(names)} searches")
    if unused_common:
        raise InputError(_describe_unused_key(min(unused_common), names, specs))
    if len({spec.run.optimizer.name for spec in specs}) < len(specs):
        raise InputError("two of the optimizers have the same `name` in their files; give each its own")
    return specs


def compared_optimizers(config: Config) -> tuple[list[str], list[str]]:
    """Return the names of all optimizers to compare, and the names of those that only a group brought in.

    A group, such as `modern`, is an entry of `lineups` that stands for several optimizers. If an optimizer and a
    group have the same name, the optimizer is meant. Variants are compared too: these are the entries of
    `per_optimizer` that name another optimizer as their `base`.
    """
    requested = parse_names(config["optimizers"], "optimizers")
    names = []
    for name in requested:
        is_group = name in config["lineups"] and not _is_optimizer(name, config)
        names += parse_names(config["lineups"][name] if is_group else name, f"lineups.{name}")
    names = list(dict.fromkeys(names))

    variants = [name for name, keys in _parse_per_optimizer(config).items() if "base" in keys]
    if unknown := config["per_optimizer"].keys() - {*names, *variants}:
        raise InputError(f"per_optimizer.{min(unknown)} is not being compared; {advise_on_name(min(unknown), names)}")
    only_from_groups = [name for name in names if name not in requested]
    return list(dict.fromkeys(names + variants)), only_from_groups


def parse_names(value: object, key: str) -> list[str]:
    """Return the value of a config key as a list of distinct names. A single name counts as a list of one."""
    names = parse(list[str], [value] if isinstance(value, str) else value, key)
    if not names or len(set(names)) < len(names):
        raise InputError(f"{key} must list one or more names, each once")
    return names


def load_optimizer_file(name: str) -> Config:
    """Return the `optimizer` section that `optimizer=NAME` selects, from conf/ or from the user's --config-dir."""
    return compose("train", [f"optimizer={quoted(name)}"])["optimizer"]


def _describe_unused_key(key: str, names: Sequence[str], specs: Sequence[StudySpec]) -> str:
    """Return the message for an `optimizer.KEY` that no contestant has, with a suggestion if it looks like a typo."""
    applicable = []
    for spec in specs:
        applicable += applicable_keys(spec.run.optimizer.method, spec.run.optimizer.space)
    message = f"optimizer.{key} applies to none of {', '.join(names)}"
    suggestion = suggest_optimizer_key(key, applicable)
    return f"{message}; {suggestion}" if suggestion else message


def _parse_labels(sections: Sequence[Config]) -> dict[str, str]:
    """Return the label of each `optimizer` section that has one, by the optimizer's name.

    A label replaces the name in reports. InputError is raised if one is empty, or two optimizers would be shown
    alike.
    """
    labels = {}
    for section in sections:
        has_label = section != without_label(section)
        if has_label and section["label"] is not None:
            labels[str(section["name"])] = section["label"]
    labels = {name: text.strip() for name, text in parse(dict[str, Word], labels, "label of").items()}
    display_names = [labels.get(section["name"], section["name"]) for section in sections]
    if not all(display_names) or (labels and len(set(display_names)) < len(display_names)):
        raise InputError("a label is empty, or two optimizers would have the same words in reports; give each its own")
    return labels


def _parse_with_equal_budgets(configs: Sequence[Config]) -> list[StudySpec]:
    """Parse each optimizer's study, and make a budget in steps mean the same number of gradients for all.

    The optimizers that use batches must agree on their size. An optimizer without batches gets as many gradients as
    that number of steps would cost at the shared size.
    """
    batch_sizes = {}
    for config in configs:
        if not config["steps"]:
            continue
        _, space = method_and_space(config["optimizer"])
        if "batch_size" in space:
            run = parse_study(config).run
            batch_sizes[run.optimizer.name] = run.budget_batch
    if len(set(batch_sizes.values())) > 1:
        differing = ", ".join(f"{size} for {name}" for name, size in batch_sizes.items())
        raise InputError(f"steps counts batches of one size, which is {differing}: pin one for all, or use passes")
    shared_size = next(iter(batch_sizes.values()), None)
    return [parse_study(config | {"budget_batch": shared_size}) for config in configs]


def _parse_per_optimizer(config: Config) -> dict[str, Config]:
    """Return the `per_optimizer` section, after checking that it has a dict of keys for each name."""
    for name, keys in parse(Config, config["per_optimizer"], "per_optimizer").items():
        if not isinstance(keys, dict):
            raise InputError(f"per_optimizer.{name} holds keys, as in per_optimizer.{name}.batch_size=1")
    return config["per_optimizer"]


def _overrides_for(name: str, config: Config) -> Config:
    """Return the optimizer keys that `per_optimizer.NAME` sets."""
    return _without(config["per_optimizer"].get(name, {}), "base")


def _base_section(name: str, config: Config) -> Config:
    """Return the `optimizer` section of one compared optimizer as its file has it, before any override.

    A variant, which is an entry of `per_optimizer` with a `base`, gets the file of that base under its own name. It
    does not inherit the base's label, or the base's own `per_optimizer` keys.
    """
    base = config["per_optimizer"].get(name, {}).get("base")
    source = name if base is None else parse(str, base, f"per_optimizer.{name}.base")
    section = config.get(PYTHON_OPTIMIZERS, {}).get(source) or load_optimizer_file(source)
    section = {"name": name} | with_loop_method(section, parse_task(config["task"]))
    if base is None:
        return section
    return without_label(section) | {"name": name}


def _skips_schedule(name: str, optimizer: Config, config: Config) -> bool:
    """Return whether a contestant is exempt from the schedule that `optimizer.schedule` gives to all.

    A schedule-free optimizer is exempt, since a schedule would turn it into a different method.
    """
    overrides = _overrides_for(name, config)
    is_searched = "schedule" in (config["optimizer"].get("space") or ())
    if (config["optimizer"].get("schedule") in (None, "constant") and not is_searched) or "schedule" in overrides:
        return False
    return is_schedule_free(merged(optimizer, overrides), parse_task(config["task"]))


def _is_optimizer(name: str, config: Config) -> bool:
    """Return whether a name stands for an optimizer: a file, a variant, or an object from the Python API."""
    try:
        _base_section(name, config)
    except InputError:
        return False
    return True


def _can_run(optimizer: Config, config: Config) -> bool:
    """Return whether an optimizer can run on the config's task, engine and device."""
    task = parse_task(config["task"])
    method, _ = method_and_space(optimizer)
    if task.loop:  # a user's loop cannot use a built-in solver, or a method that needs full gradients (snapshots)
        return method.solver == "loop" or not (method.solver or method.estimator.takes_snapshots)
    device = config["device"] if isinstance(config["device"], str) else "several"
    return bool(engines_for(task, method, config["engine"], device))


def _applicable_overrides(common: Config, optimizer: Config) -> Config:
    """Return the keys and search ranges in `common` that this optimizer has a use for.

    `common` holds the `optimizer.KEY` overrides, which are offered to all optimizers. A "solver" is an optimizer
    that runs its own loop, such as L-BFGS.
    """
    method, space = method_and_space(optimizer)
    if method.solver and common.get("sampling") == "smoothness":  # a solver would not correct for its bias
        common = _without(common, "sampling")
    if "schedule" in common and not method.solver:  # only some schedules have the decay exponent beta
        method, space = method_and_space(optimizer | {"schedule": common["schedule"]})
    applicable = {key: common[key] for key in (*applicable_keys(method, space), *space) if key in common}

    searchable = {name.partition(".")[0] for name in (*space, *method.update_rule.settings)}
    searchable |= set(SEARCHABLE_METHOD_KEYS) & set(applicable_keys(method, ()))
    ranges = {name: entry for name, entry in common.get("space", {}).items() if name.partition(".")[0] in searchable}
    if ranges:
        applicable["space"] = ranges
    return applicable


def _without_schedule(common: Config) -> Config:
    """Return the keys that are offered to all optimizers, without the schedule and any range for it."""
    ranges = {"space": _without(common["space"], "schedule")} if "space" in common else {}
    return _without(common, "schedule") | ranges


def _without(section: Config, unwanted_key: str) -> Config:
    return {key: value for key, value in section.items() if key != unwanted_key}


def _restricted_to(params: Params, names: set[str]) -> Params:
    return {name: value for name, value in params.items() if name in names}

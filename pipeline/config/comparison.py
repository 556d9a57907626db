"""The config of `compare`, turned into its options and into one study for each contestant."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from pydantic import PositiveFloat

from pipeline.config import limits
from pipeline.config.composition import Config, merged
from pipeline.config.contestants import ContestantConfig, contestant_configs, naming_variant
from pipeline.config.method_keys import SEARCHABLE_METHOD_KEYS
from pipeline.config.metric_keys import MetricName
from pipeline.config.optimizer import BUILTIN_NAMES, Params, applicable_keys, method_and_space, suggest_optimizer_key
from pipeline.config.overrides import GIVEN_KEYS
from pipeline.config.parsing import parse, parse_fields
from pipeline.config.schedule_free import is_schedule_free
from pipeline.config.specs import SearchSpec, StudySpec, parse_study, parse_task
from pipeline.config.task_space import task_hyperparameter_names
from pipeline.config.user_arguments import check_common_ranges
from pipeline.config.variant_tasks import check_variants
from pipeline.config.variants import Variant, contestant_noun, parse_vary
from pipeline.engines.catalogue import engines_for
from pipeline.engines.metric_names import Direction
from tasks.errors import InputError
from tasks.options.checking import checked_dataclass
from tasks.options.data import Word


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
    names: tuple[str, ...] = ()  # of the contestants, in the order of their studies; by default their optimizers'
    variants: dict[str, Variant] = dataclasses.field(default_factory=dict)  # the contestants that are variants
    varied_keys: tuple[str, ...] = ()  # the dotted keys under `vary`
    left_out: tuple[str, ...] = ()  # contestants that only a group brought in, and that cannot run on this task
    labels: dict[str, str] = dataclasses.field(default_factory=dict)  # by optimizer, its name in reports if it differs
    unscheduled: tuple[str, ...] = ()  # schedule-free optimizers, which did not get the schedule given to all
    budget_count: int = 1  # of the budgets that share the user's significance level, of which `level` is one share

    @property
    def noun(self) -> str:
        """The word for a contestant in this comparison."""
        return contestant_noun(self.variants)

    def display_name(self, name: str) -> str:
        """Return what reports call an optimizer: its label, or else its name."""
        return self.labels.get(name, name)


def parse_options(config: Config) -> CompareOptions:
    """Check the config of `compare` on one task, and return the comparison's options.

    Besides the config's own keys, the options record the contestants' names and labels, what sets each variant apart,
    who is left out, and who is exempt from a schedule that is given to all.
    """
    listed = contestant_configs(config)
    contestants = [contestant for contestant in listed if _takes_part(contestant, config)]
    unscheduled = [contestant.listed_as for contestant in contestants if _skips_schedule(contestant, config)]
    derived = {
        "names": [contestant.name for contestant in contestants],
        "variants": _variants_among(contestants),
        "varied_keys": [varied.key for varied in parse_vary(config.get("vary"))],
        "left_out": [contestant.name for contestant in listed if contestant not in contestants],
        "labels": _parse_labels(listed),
        "unscheduled": list(dict.fromkeys(unscheduled)),
    }
    return parse_fields(CompareOptions, config | derived)


def study_specs(config: Config) -> list[StudySpec]:
    """Check the config of `compare` on one task, and return the spec of a study for each contestant.

    A key under `optimizer` goes to every optimizer that has it, and one under `per_optimizer.NAME` to that one only.
    A variant's spec is the one that `tune` has with the same keys, so the two commands share their stored studies.
    """
    listed = contestant_configs(config)
    contestants = [contestant for contestant in listed if _takes_part(contestant, config)]
    if len({contestant.name for contestant in contestants}) < len(contestants):
        raise InputError("two of the optimizers have the same `name` in their files; give each its own")
    # For a built-in key, null means "not set". For any other key it is kept, since it may be one of a
    # hyperparameter's choices.
    common = {key: value for key, value in config["optimizer"].items() if value is not None or key not in BUILTIN_NAMES}
    initial = parse(SearchSpec, config["search"], "search").initial
    # A common key, or a key of search.initial (the hyperparameters to try first), is an error if no optimizer uses it.
    unused_common = {key for key, value in common.items() if value is not None}
    unused_initial = {key for params in initial for key in params}
    variants = _variants_among(contestants)
    study_configs = {}
    for contestant in contestants:
        offered = _without_schedule(common) if _skips_schedule(contestant, config) else common
        applied = _applicable_overrides(offered, contestant.file)
        unused_common -= applied.keys()
        optimizer = merged(merged(contestant.file, applied), contestant.overrides)

        _, space = method_and_space(optimizer)
        searched = {*space, "l2", *task_hyperparameter_names(config["task"])}
        unused_initial -= searched
        search = config["search"] | {"initial": [_restricted_to(params, searched) for params in initial]}
        given_keys = [*config.get(GIVEN_KEYS, ()), *contestant.given_keys]
        own = {"task": contestant.task, "optimizer": optimizer, "search": search, GIVEN_KEYS: given_keys}
        study_configs[contestant.name] = config | own

    specs = _parse_with_equal_budgets(study_configs, variants)
    names = list(dict.fromkeys(contestant.listed_as for contestant in listed))
    if specs:
        in_use = [name for spec in specs.values() for name in spec.run.optimizer.space]
        check_common_ranges(common.get("space", ()), in_use, next(iter(specs.values())).run.task, BUILTIN_NAMES)
    if unused_initial:
        raise InputError(f"search.initial has {min(unused_initial)}, which none of {', '.join(names)} searches")
    if unused_common:
        raise InputError(_describe_unused_key(min(unused_common), names, list(specs.values())))
    check_variants(specs, variants)
    return list(specs.values())


def _variants_among(contestants: Sequence[ContestantConfig]) -> dict[str, Variant]:
    return {contestant.name: contestant.variant for contestant in contestants if contestant.variant}


def _describe_unused_key(key: str, names: Sequence[str], specs: Sequence[StudySpec]) -> str:
    """Return the message for an `optimizer.KEY` that no contestant has, with a suggestion if it looks like a typo."""
    applicable = []
    for spec in specs:
        applicable += applicable_keys(spec.run.optimizer.method, spec.run.optimizer.space)
    message = f"optimizer.{key} applies to none of {', '.join(names)}"
    suggestion = suggest_optimizer_key(key, applicable)
    return f"{message}; {suggestion}" if suggestion else message


def _parse_labels(contestants: Sequence[ContestantConfig]) -> dict[str, str]:
    """Return the label of each contestant that has one, by its name.

    A label replaces the name in reports. InputError is raised if one is empty, or two contestants would be shown
    alike.
    """
    given = {contestant.name: contestant.label for contestant in contestants if contestant.label is not None}
    labels = {name: text.strip() for name, text in parse(dict[str, Word], given, "label of").items()}
    display_names = [labels.get(contestant.name, contestant.name) for contestant in contestants]
    if not all(display_names) or (labels and len(set(display_names)) < len(display_names)):
        raise InputError("a label is empty, or two optimizers would have the same words in reports; give each its own")
    return labels


def _parse_with_equal_budgets(configs: Mapping[str, Config], variants: Mapping[str, Variant]) -> dict[str, StudySpec]:
    """Parse each contestant's study, and make a budget in steps mean the same number of gradients for all.

    The optimizers that use batches must agree on their size. An optimizer without batches gets as many gradients as
    that number of steps would cost at the shared size.
    """

    def parse_one(name: str, **changes: int | None) -> StudySpec:
        with naming_variant(name if name in variants else None):
            return parse_study(configs[name] | changes)

    batch_sizes = {}
    for name, config in configs.items():
        if not config["steps"]:
            continue
        _, space = method_and_space(config["optimizer"])
        if "batch_size" in space:
            batch_sizes[name] = parse_one(name).run.budget_batch
    if len(set(batch_sizes.values())) > 1:
        differing = ", ".join(f"{size} for {name}" for name, size in batch_sizes.items())
        raise InputError(f"steps counts batches of one size, which is {differing}: pin one for all, or use passes")
    shared_size = next(iter(batch_sizes.values()), None)
    return {name: parse_one(name, budget_batch=shared_size) for name in configs}


def _skips_schedule(contestant: ContestantConfig, config: Config) -> bool:
    """Return whether a contestant is exempt from the schedule that `optimizer.schedule` gives to all.

    A schedule-free optimizer is exempt, since a schedule would turn it into a different method.
    """
    is_searched = "schedule" in (config["optimizer"].get("space") or ())
    is_given = is_searched or config["optimizer"].get("schedule") not in (None, "constant")
    if not is_given or "schedule" in contestant.overrides:
        return False
    return is_schedule_free(merged(contestant.file, contestant.overrides), parse_task(contestant.task))


def _takes_part(contestant: ContestantConfig, config: Config) -> bool:
    """Return whether a contestant was asked for by name, or else can run on its task, engine and device."""
    if not contestant.is_only_from_group:
        return True
    task = parse_task(contestant.task)
    method, _ = method_and_space(contestant.file)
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
    if "options" in common and method.solver == "loop":  # a user's loop or command takes any name
        applicable["options"] = common["options"]
    return applicable


def _without_schedule(common: Config) -> Config:
    """Return the keys that are offered to all optimizers, without the schedule and any range for it."""
    ranges = {"space": _without(common["space"], "schedule")} if "space" in common else {}
    return _without(common, "schedule") | ranges


def _without(section: Config, unwanted_key: str) -> Config:
    return {key: value for key, value in section.items() if key != unwanted_key}


def _restricted_to(params: Params, names: set[str]) -> Params:
    return {name: value for name, value in params.items() if name in names}

"""The config of `compare budgets=[...]`, composed once for each budget.

Each budget is set like an override on the command line, so its studies are those of a plain comparison at that budget.
"""

import dataclasses
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from pipeline.config.comparison import CompareOptions, parse_options, study_specs
from pipeline.config.composition import Config, merged
from pipeline.config.parsing import parse
from pipeline.config.specs import StudySpec, parse_task
from pipeline.config.suggestions import advise_on_name
from pipeline.config.variants import nested
from tasks.errors import InputError
from tasks.options.command import LIST_PLACEHOLDERS, placeholders_in

# Returns the command's whole config with these further overrides.
Composer = Callable[[list[str]], Config]

LOOP_PREFIX = "task.loop."
_OPTIONS_PREFIX = "optimizer.options."
_BUILT_IN_KEYS = ("passes", "steps")
_DOTTED_NAME = re.compile(r"\+{0,2}[^\W\d][\w-]*(\.[\w-]+)*")
_MOST_BUDGETS = 50
_Budget: Any = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class ComparisonSpec(NamedTuple):
    """The checked config of one comparison."""

    studies: list[StudySpec]
    options: CompareOptions


@dataclass(frozen=True)
class BudgetsSpec:
    """A comparison at several budgets."""

    key: str  # the dotted config key that each budget sets, such as "passes" or "task.loop.epochs"
    comparisons: dict[float, ComparisonSpec]  # by ascending budget, each with its share of `level`
    baseline: str  # the optimizer that speed-ups refer to
    level: float  # the family-wise error rate over all budgets

    @property
    def unit(self) -> str:
        """What the budgets count, such as "passes" or "epochs"."""
        return self.key.rpartition(".")[2].lstrip("+")


def parse_budgets(config: Config, compose: Composer) -> BudgetsSpec | None:
    """Check the config of `compare`, and return its comparison at each budget, or None if `budgets` is not set."""
    if config["budgets"] is None:
        for key in ("budget_key", "baseline"):
            if config[key] is not None:
                raise InputError(f"{key} does nothing without a list of budgets, such as budgets=[5,10,20]")
        return None
    if config["tasks"] is not None:
        raise InputError("budgets works on one task at a time; in place of tasks=[A,B], write --multirun task=A,B")
    budgets = _parse_amounts(config["budgets"])
    key = _budget_key(config)
    comparisons = {}
    for budget in budgets:
        at_budget = _config_at(config, compose, key, budget)
        studies = [_with_loop_argument(study, key, budget) for study in study_specs(at_budget)]
        options = parse_options(at_budget)
        comparisons[budget] = ComparisonSpec(studies, share_of_level(options, len(budgets)))
    _check_budgets_differ(key, comparisons)
    return BudgetsSpec(key, comparisons, _parse_baseline(config["baseline"], options), options.level)


def share_of_level(options: CompareOptions, budgets: int) -> CompareOptions:
    """Return the options of the comparison at one of several budgets.

    The budgets share the significance level equally (Bonferroni), which holds however their results depend on each
    other.
    """
    return dataclasses.replace(options, level=options.level / budgets, budget_count=budgets)


def _parse_amounts(value: object) -> list[float]:
    """Return the value of `budgets` in ascending order, with whole numbers as ints."""
    if not isinstance(value, list) or not 2 <= len(value) <= _MOST_BUDGETS:
        raise InputError(f"budgets takes a list of 2 to {_MOST_BUDGETS} numbers, as in budgets=[5,10,20]")
    amounts = sorted(parse(list[_Budget], value, "budgets"))
    if len(set(amounts)) < len(amounts):
        raise InputError("budgets must list each budget once")
    return [amount if amount % 1 else int(amount) for amount in amounts]


def _budget_key(config: Config) -> str:
    """Return the dotted config key that each budget sets, from `budget_key` and the kind of task."""
    task = parse_task(config["task"])
    name = config["budget_key"]
    if name is not None and not (isinstance(name, str) and _DOTTED_NAME.fullmatch(name)):
        raise InputError(f"budget_key={name} is no name; write one such as budget_key=epochs")
    if not task.loop:
        if name not in (None, *_BUILT_IN_KEYS):
            raise InputError(f"budget_key={name} is for a loop or a command; this task's budget is in passes or steps")
        return name or ("steps" if config["steps"] else "passes")
    if name is None:
        raise InputError(
            "a loop or a command decides its own length, so name the argument that budgets sets, "
            "as in budget_key=epochs"
        )
    if name.startswith(("task.", "optimizer.")):
        return name
    if not task.command:
        return LOOP_PREFIX + name
    if not {name, *LIST_PLACEHOLDERS} & set(placeholders_in(task.command)):
        raise InputError(f"nothing passes {name} to the command; add {{{name}}} or {{flags}} to task.command")
    return _OPTIONS_PREFIX + name


def _config_at(config: Config, compose: Composer, key: str, budget: float) -> Config:
    """Return the config with the budget's key set. It is composed anew, so that interpolations follow the budget."""
    if key.startswith(_OPTIONS_PREFIX):  # a program gets a dotted name as it is, and not as nested dicts
        return merged(config, {"optimizer": {"options": {key.removeprefix(_OPTIONS_PREFIX): budget}}})
    if key.startswith(LOOP_PREFIX) and not isinstance(config["task"]["loop"], dict):
        return config  # the loop is a bare path, and `_with_loop_argument` adds its argument
    overrides = [f"++{key}={budget}", *(["steps=null"] if key == "passes" else [])]
    # The Python API adds its objects after composing, which replaces a section such as task.loop.
    return merged(compose(overrides), nested(key, budget))


def _with_loop_argument(study: StudySpec, key: str, budget: float) -> StudySpec:
    """Return a study whose loop has the budget as an argument. A variant with a loop of its own has lost that."""
    task = study.run.task
    if not (task.loop and key.startswith(LOOP_PREFIX)):
        return study
    loop = merged(nested(key.removeprefix(LOOP_PREFIX), budget), task.loop)
    if loop == task.loop:
        return study
    run = dataclasses.replace(study.run, task=dataclasses.replace(task, loop=task.loop | loop))
    return dataclasses.replace(study, run=run)


def _check_budgets_differ(key: str, comparisons: Mapping[float, ComparisonSpec]) -> None:
    """Raise InputError if some contestant would have the same study at two budgets."""
    first, second, *_ = comparisons.values()
    for name, one, other in zip(first.options.names, first.studies, second.studies, strict=True):
        if one == other:
            raise InputError(f"budgets sets {key}, which {name} lacks or has its own value for, so it would not change")


def _parse_baseline(value: object, options: CompareOptions) -> str:
    """Return the name of the contestant that speed-ups refer to, given by name or label; by default the first."""
    if value is None:
        return options.names[0]
    names = {label: name for name, label in options.labels.items()} | {name: name for name in options.names}
    if str(value) not in names:
        raise InputError(f"baseline={value} is not being compared; {advise_on_name(str(value), options.names)}")
    return names[str(value)]

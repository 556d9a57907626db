"""The config keys that name a metric: which names they take, and what a search's criterion stands for."""

import difflib
import re
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BeforeValidator

from pipeline.config.composition import quoted
from pipeline.engines.metric_names import (
    MAX_NAME_LENGTH,
    Goal,
    curve_name,
    is_test_metric,
    is_valid_name,
    known_direction,
)
from tasks.errors import InputError

CriterionName = Literal[
    "objective", "mean_objective", "auc", "passes_to_target", "validation_accuracy", "validation_loss", "two_stage"
]
# A search for one of these metrics is stored under the criterion of that name, as it is the same study.
CRITERIA_AS_METRICS = ("objective", "mean_objective", "passes_to_target", "validation_accuracy", "validation_loss")

# What the built-in engines can measure. A user's loop may report any metric.
TUNABLE_METRICS = (
    "objective",
    "grad_norm_sq",
    "validation_loss",
    "validation_accuracy",
    "validation_balanced_accuracy",
    "validation_auc",
)
JUDGEABLE_METRICS = (
    *TUNABLE_METRICS,
    "mean_objective",
    "passes_to_target",
    "seconds",
    "test_loss",
    "test_accuracy",
    "test_balanced_accuracy",
    "test_auc",
    "test_rmse",
)


def stored_criterion_name(criterion: Any) -> str:
    """Check a search criterion, and return the name under which it is stored: `auc` in place of `mean_objective`.

    `auc` is accepted but never suggested, since it is easily mistaken for the area under the ROC curve.
    """
    if criterion not in get_args(CriterionName):
        offered = [repr(name) for name in get_args(CriterionName) if name != "auc"]
        raise ValueError(f"should be {', '.join(offered[:-1])} or {offered[-1]}; search.metric takes any other metric")
    return "auc" if criterion == "mean_objective" else criterion


def _stored_metric_name(name: str) -> str:
    """Check a metric's name, and return the name of its curve."""
    if not is_valid_name(name):
        raise ValueError(f"should be the name of a metric, on one line of at most {MAX_NAME_LENGTH} characters")
    return curve_name(name)


def _refuse_test_metric(name: str) -> str:
    if is_test_metric(name):
        raise ValueError(
            "would select hyperparameters on the test data, whose results would then be too good; "
            f"tune on a validation metric, such as validation{name[4:] or '_loss'}"
        )
    return name


Criterion = Annotated[CriterionName, BeforeValidator(stored_criterion_name)]
MetricName = Annotated[str, AfterValidator(_stored_metric_name)]
TunableMetricName = Annotated[MetricName, AfterValidator(_refuse_test_metric)]


def check_is_built_in(key: str, name: str, built_in: tuple[str, ...]) -> None:
    """Raise InputError unless the metric `name`, which the config key `key` gives, is among `built_in`."""
    if name in built_in:
        return
    spelt_out = f"validation_{name.lower().removeprefix('val_')}"
    closest = difflib.get_close_matches(name, built_in, n=1, cutoff=0.8)
    closest = closest or difflib.get_close_matches(spelt_out, built_in, n=1, cutoff=0.9)
    opening = f"did you mean {closest[0]}? It has" if closest else "it has"
    raise InputError(
        f"{key}={name} is not measured on this task; {opening} {', '.join(built_in)}. "
        "Any other metric must be reported by your own training loop"
    )


def goal_overrides(goal: Goal) -> list[str]:
    """Return the overrides with which `train` measures and reads a run as a search for `goal` does.

    There are none for the final value of a criterion's metric, which every run has.
    """
    if goal.curve in CRITERIA_AS_METRICS and goal.reduce == "last" and goal.direction == known_direction(goal.curve):
        return []
    is_plain = re.fullmatch(r"[A-Za-z][\w/@.\-]*", goal.curve, re.ASCII)
    overrides = [f"search.metric={goal.curve if is_plain else quoted(goal.curve)}"]
    if goal.direction != known_direction(goal.curve):
        overrides.append(f"search.direction={goal.direction}")
    if goal.reduce == "best":
        overrides.append("search.reduce=best")
    return overrides

"""The `optimizer` section of a config, and which of its keys apply to which method."""

import dataclasses
from collections.abc import Iterable
from dataclasses import field
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from pipeline.config import limits
from pipeline.config.parsing import parse
from pipeline.methods.method import Method
from tasks.errors import InputError
from tasks.options.checking import checked_dataclass
from tasks.spec import TaskSpec

Params = dict[str, Any]
_CORE_TYPES: dict[str, Any] = {
    "alpha": PositiveFloat,
    "beta": Annotated[NonNegativeFloat, Field(le=1)],
    "batch_size": PositiveInt,
    "epoch_length": limits.EpochLength,
}
CORE_PARAMS = tuple(_CORE_TYPES)
_METHOD_KEYS = {"snapshot": "snapshot", "output": "output", "sampling": "sampling", "m0": "tail_length"}


@checked_dataclass
class Range:
    """Where one setting is searched: from `low` to `high`, or among `choices`."""

    low: float | None = None
    high: float | None = None
    choices: tuple[Any, ...] = ()
    log: bool = False
    unit: Literal["1", "1/L", "1/sqrt(L)"] = "1"
    default: Any = None
    net_default: Any = None
    bounded: Literal["low", "high"] | None = None  # the end that defines the method, and is not an edge

    def __post_init__(self) -> None:
        if self.choices:
            return
        if self.low is None or self.high is None or self.low > self.high:
            raise ValueError("needs low ≤ high, or choices")
        if self.log and self.low <= 0:
            raise ValueError("needs low > 0, as it is searched on a log scale")


@checked_dataclass
class OptimizerSpec:
    name: str
    method: Method
    space: dict[str, Range]
    alpha: PositiveFloat | Literal["theory"] | None = None
    beta: Annotated[float, Field(ge=0, le=1)] | None = None
    batch_size: PositiveInt | None = None
    epoch_length: limits.EpochLength | None = None
    options: Params = field(default_factory=dict)  # pinned settings of the step rule

    @property
    def pinned(self) -> Params:
        core = {name: getattr(self, name) for name in CORE_PARAMS if getattr(self, name) is not None}
        return core | {name: value for name, value in self.options.items() if name in self.space}


def keys_that_apply(method: Method, space: Iterable[str]) -> list[str]:
    """What `optimizer.KEY=VALUE` can set."""
    keys = [*space, *method.step_rule.settings, "sampling", "output"]
    if method.estimator.has_tail:
        keys += ["snapshot", "m0"]
    return list(dict.fromkeys(keys))


def parse_method(config: dict[str, Any]) -> Method:
    """`optimizer.snapshot` and its like belong to the method."""
    given = {field: config[key] for key, field in _METHOD_KEYS.items() if config.get(key) is not None}
    return parse(Method, (config.get("method") or {}) | given, "optimizer")


def parse_optimizer(config: dict[str, Any], task: TaskSpec) -> OptimizerSpec:
    given = {key: value for key, value in config.items() if value is not None}
    known = {f.name for f in dataclasses.fields(OptimizerSpec)}
    own_settings = {key: value for key, value in given.items() if key not in known and key not in _METHOD_KEYS}
    values = {key: value for key, value in given.items() if key in known}
    values |= {"method": parse_method(config), "options": given.get("options", {}) | own_settings}
    spec = parse(OptimizerSpec, values, "optimizer")

    applies = keys_that_apply(spec.method, spec.space)
    for key in given:
        if key not in applies and (key not in known or key in CORE_PARAMS):
            raise InputError(f"optimizer.{key} does not apply to {spec.name}; choose from {', '.join(applies)}")
    _check(spec, task)
    return spec


def _check(spec: OptimizerSpec, task: TaskSpec) -> None:
    rule = spec.method.step_rule
    if "alpha" not in spec.space:
        raise InputError(f"optimizer.space of {spec.name} needs a range for alpha")
    if rule.delegates != (spec.method.torch_class is not None):
        raise InputError("optimizer.method needs both step: torch and torch_class, or neither")
    settings = (*CORE_PARAMS, *rule.settings)
    if not rule.delegates and (unknown := {*spec.space, *spec.options} - {*settings}):
        raise InputError(f"{spec.name} has no setting {min(unknown)}; choose from {', '.join(settings)}")
    if not task.is_linear and (spec.alpha == "theory" or spec.method.sampling == "smoothness"):
        raise InputError("the theory's step and sampling=smoothness need a known smoothness: choose a linear task")
    for name in spec.space.keys() & CORE_PARAMS:
        ends = spec.space[name].choices or (spec.space[name].low, spec.space[name].high)
        for end in ends:
            parse(_CORE_TYPES[name], end, f"optimizer.space.{name}")

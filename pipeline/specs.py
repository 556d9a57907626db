"""A config as frozen, checked dataclasses. Everything here alters results; nothing else does."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import field
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import pydantic
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from pipeline.optim.method import Cost, EngineName, Job, Method, Settings
from tasks.errors import InputError
from tasks.spec import TaskSpec
from tasks.validated import validated

T = TypeVar("T")
Params = dict[str, Any]
CORE_PARAMS = ("alpha", "beta", "batch_size", "epoch_length")
_METHOD_KEYS = {"snapshot": "snapshot", "output": "output", "sampling": "sampling", "m0": "tail_length"}
_adapter: Callable[[Any], pydantic.TypeAdapter[Any]] = functools.cache(pydantic.TypeAdapter)


@validated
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


@validated
class OptimizerSpec:
    name: str
    method: Method
    space: dict[str, Range]
    alpha: PositiveFloat | Literal["theory"] | None = None
    beta: Annotated[float, Field(ge=0, le=1)] | None = None
    batch_size: PositiveInt | None = None
    epoch_length: PositiveFloat | None = None
    options: Params = field(default_factory=dict)  # pinned arguments of a torch optimizer

    @property
    def pinned(self) -> Params:
        core = {name: getattr(self, name) for name in CORE_PARAMS if getattr(self, name) is not None}
        return core | {name: value for name, value in self.options.items() if name in self.space}


@validated
class SearchSpec:
    sampler: Literal["tpe", "random", "grid"] = "tpe"
    trials: PositiveInt | None = None
    criterion: Literal["objective", "auc", "passes_to_target", "validation_accuracy", "two_stage"] = "objective"
    target: float | None = None
    pruner: Literal["none", "median", "hyperband"] = "none"
    bundle: PositiveInt | None = None
    in_flight: PositiveInt | None = None
    points: dict[str, PositiveInt] = field(default_factory=dict)
    l2: Range = field(default_factory=lambda: Range(low=1e-7, high=1e-1, log=True))

    @property
    def uses_validation(self) -> bool:
        return self.criterion in ("validation_accuracy", "two_stage")


@validated
class RunSpec:
    """With the params of a trial, all that a trajectory depends on."""

    task: TaskSpec
    optimizer: OptimizerSpec
    passes: PositiveInt
    seed: NonNegativeInt = 0
    cost: Cost = "real"
    engine: EngineName = "auto"
    device: str = "cpu"

    def job(self, lanes: list[Params], **changes: Any) -> Job:
        settings = tuple(self._settings(params) for params in lanes)
        job = Job(self.optimizer.method, settings, self.seed, self.passes, self.cost, self.engine, self.device)
        return dataclasses.replace(job, **changes)

    def _settings(self, params: Params) -> Settings:
        core = {name: value for name, value in params.items() if name in (*CORE_PARAMS, "l2")}
        options = {name: value for name, value in params.items() if name not in core}
        return Settings(**core, options=self.optimizer.options | options)


@validated
class StudySpec:
    run: RunSpec
    search: SearchSpec
    label: str = ""  # studies that differ in nothing else are still separate


def parse(kind: type[T], values: Any, prefix: str = "") -> T:
    """Check `values` against `kind`; the error names the config key and what it takes."""
    try:
        return _adapter(kind).validate_python(values)
    except pydantic.ValidationError as errors:
        error = errors.errors()[0]
        # In a union, pydantic adds the member's name to the location.
        parts = [str(part) for part in error["loc"] if str(part).isidentifier() and part not in ("float", "int")]
        key = ".".join(filter(None, [prefix, *parts]))
        if error["type"] == "unexpected_keyword_argument":
            known = [f.name for f in dataclasses.fields(kind)] if len(parts) == 1 else []  # type: ignore[arg-type]
            raise InputError(f"unknown key {key}" + (f"; choose from {', '.join(known)}" if known else "")) from None
        if error["type"] == "missing":
            raise InputError(f"{key} must be set") from None
        reason = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
        given = "" if isinstance(error["input"], dict) else f"={error['input']}"
        raise InputError(f"{key}{given} {reason}" if given else f"{key}: {reason}") from None


def as_plain(spec: Any) -> dict[str, Any]:
    """JSON values, which `parse` turns back into the spec."""
    return _adapter(type(spec)).dump_python(spec, mode="json")


def without_defaults(spec: Any) -> dict[str, Any]:
    """Like `as_plain`, and unchanged when a later version adds a field with a default."""
    return _adapter(type(spec)).dump_python(spec, mode="json", exclude_defaults=True)


def parse_run(config: dict[str, Any]) -> RunSpec:
    values = {f.name: config[f.name] for f in dataclasses.fields(RunSpec)}
    task = parse(TaskSpec, _with_absolute_paths(config["task"]), "task")
    return parse(RunSpec, values | {"task": task, "optimizer": _parse_optimizer(config["optimizer"], task)})


def parse_study(config: dict[str, Any], label: str = "") -> StudySpec:
    search = parse(SearchSpec, config["search"], "search")
    if search.uses_validation and not config["task"].get("validation"):
        config = config | {"task": config["task"] | {"validation": 0.2}}
    run = parse_run(config)
    if search.criterion == "passes_to_target" and search.target is None:
        raise InputError("search.criterion=passes_to_target needs search.target=OBJECTIVE")
    if run.task.l2 is None and not search.uses_validation:
        raise InputError("task.l2=null searches λ, which needs search.criterion=validation_accuracy")
    if run.task.l2 is None and search.pruner != "none":
        raise InputError("objectives at different λ cannot be compared for pruning; use search.pruner=none")
    return StudySpec(run=run, search=search, label=label)


def _with_absolute_paths(task: dict[str, Any]) -> dict[str, Any]:
    """A record must find its files from any folder."""
    given = [key for key in ("train", "test") if isinstance(task.get(key), str)]
    return task | {key: str(Path(task[key]).expanduser().absolute()) for key in given}


def _parse_optimizer(config: dict[str, Any], task: TaskSpec) -> OptimizerSpec:
    """`optimizer.snapshot` and its like go to the method, and a torch optimizer's own pins to its options."""
    given = {key: value for key, value in config.items() if value is not None}
    known = {f.name for f in dataclasses.fields(OptimizerSpec)}
    method = given.get("method", {}) | {_METHOD_KEYS[key]: given[key] for key in _METHOD_KEYS if key in given}
    extra = {key: value for key, value in given.items() if key not in known and key not in _METHOD_KEYS}
    values = {key: value for key, value in given.items() if key in known}
    values |= {"method": parse(Method, method, "optimizer"), "options": given.get("options", {}) | extra}
    spec = parse(OptimizerSpec, values, "optimizer")

    reduced = spec.method.gradient == "variance_reduced"
    applies = [*spec.space, "sampling", "output", *(["snapshot", "m0"] if reduced else [])]
    for key in given:
        if key not in applies and (key not in known or key in CORE_PARAMS):
            raise InputError(f"optimizer.{key} does not apply to {spec.name}; choose from {', '.join(applies)}")
    _check_optimizer(spec, task)
    return spec


def _check_optimizer(spec: OptimizerSpec, task: TaskSpec) -> None:
    if "alpha" not in spec.space:
        raise InputError(f"optimizer.space of {spec.name} needs a range for alpha")
    if (spec.method.step == "torch") != (spec.method.torch_class is not None):
        raise InputError("optimizer.method needs both step: torch and torch_class, or neither")
    if spec.method.step != "torch" and (unknown := {*spec.space, *spec.options} - {*CORE_PARAMS}):
        raise InputError(f"{spec.name} has no setting {min(unknown)}; choose from {', '.join(CORE_PARAMS)}")
    if not task.is_linear and (spec.alpha == "theory" or spec.method.sampling == "smoothness"):
        raise InputError("the theory's step and sampling=smoothness need a known smoothness: choose a linear task")
    for name in spec.space.keys() & CORE_PARAMS:
        ends = spec.space[name].choices or (spec.space[name].low, spec.space[name].high)
        for end in ends:
            parse(_CORE_TYPES[name], end, f"optimizer.space.{name}")


_CORE_TYPES: dict[str, Any] = {
    "alpha": PositiveFloat,
    "beta": Annotated[NonNegativeFloat, Field(le=1)],
    "batch_size": PositiveInt,
    "epoch_length": PositiveFloat,
}

"""The `optimizer` section of a config, and which of its keys apply to which method."""

import dataclasses
from collections.abc import Iterable
from dataclasses import field
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from pipeline.config import limits
from pipeline.config.own_arguments import flat_members, flat_space
from pipeline.config.parsing import parse
from pipeline.config.ranges import Range
from pipeline.engines.catalogue import ENGINES
from pipeline.methods.method import Method
from pipeline.methods.torch_source import OWN
from tasks.errors import InputError
from tasks.options.checking import checked_dataclass
from tasks.spec import TaskSpec

Params = dict[str, Any]
_CORE_TYPES: dict[str, Any] = {
    "alpha": PositiveFloat,
    "beta": Annotated[NonNegativeFloat, Field(le=1)],
    "batch_size": PositiveInt,
    "epoch_length": limits.EpochLength,
    "restart_every": PositiveInt,
}
CORE_PARAMS = tuple(_CORE_TYPES)
# Keys of `optimizer` that set a field of its method.
_METHOD_KEYS = {key: key for key in ("snapshot", "output", "sampling", "schedule", "warmup", "sgd_passes", "clip_norm")}
_METHOD_KEYS["m0"] = "tail_length"
OUR_NAMES = (*CORE_PARAMS, *_METHOD_KEYS, "l2", "name", "method", "space", "options")


@checked_dataclass
class OptimizerSpec:
    name: str
    method: Method
    space: dict[str, Range]
    alpha: PositiveFloat | Literal["theory"] | None = None
    beta: Annotated[float, Field(ge=0, le=1)] | None = None
    batch_size: PositiveInt | None = None
    epoch_length: limits.EpochLength | None = None
    restart_every: PositiveInt | None = None
    options: Params = field(default_factory=dict)  # pinned settings of the step rule or the solver

    @property
    def pinned(self) -> Params:
        core = {name: getattr(self, name) for name in CORE_PARAMS if getattr(self, name) is not None}
        # A torch optimizer's options are its own, whatever their names.
        in_options = [name for name in self.space if not (self.method.step_rule.delegates and name in CORE_PARAMS)]
        arguments = {name: name.removeprefix(OWN) for name in in_options}
        return core | {name: self.options[own] for name, own in arguments.items() if own in self.options}

    @property
    def in_torch(self) -> "OptimizerSpec":
        """The same optimizer as a torch class, if torch has one that takes all of its settings. Else itself."""
        rule = self.method.step_rule
        only_ours = {*self.space, *self.options} & (rule.settings.keys() - rule.torch_settings)
        if not rule.torch_twin or only_ours or self.method.estimator.takes_snapshots:
            return self
        torch_class = self.method.torch_class or rule.torch_twin
        return dataclasses.replace(self, method=dataclasses.replace(self.method, step="torch", torch_class=torch_class))


def keys_that_apply(method: Method, space: Iterable[str]) -> list[str]:
    """What `optimizer.KEY=VALUE` can set."""
    keys = [*(name.partition(".")[0] for name in space), *method.update_rule.settings]
    if not method.solver:
        keys += ["schedule", "warmup", "output"]
    if method.draws_rows or not method.solver:
        keys.append("sampling")
    if not method.solver and any(engine.runs(dataclasses.replace(method, clip_norm=1)) for engine in ENGINES):
        keys.append("clip_norm")
    if method.estimator.reduces_variance:
        keys.append("sgd_passes")
    if method.estimator.has_tail:
        keys += ["snapshot", "m0"]
    return list(dict.fromkeys(keys))


def method_and_space(config: dict[str, Any]) -> tuple[Method, dict[str, Any]]:
    """`optimizer.snapshot` and its like belong to the method. A schedule that has no β takes it out of the space."""
    given = {field: config[key] for key, field in _method_keys(config).items() if config.get(key) is not None}
    method = parse(Method, (config.get("method") or {}) | given, "optimizer")
    space = config.get("space") or {}
    if isinstance(space, dict):
        space = flat_space(space, OUR_NAMES)
    if method.schedule == method.step_rule.usual_schedule:
        method = dataclasses.replace(method, schedule=None)  # naming the default starts no separate study
    if method.schedule and not method.step_schedule.uses_beta and isinstance(space, dict):
        space = {name: each for name, each in space.items() if name != "beta"}
    return method, space


def parse_optimizer(config: dict[str, Any], task: TaskSpec, usual_sampling: str) -> OptimizerSpec:
    config = for_task(without_label(config), task)
    usual_sampling = "uniform" if task.loop else usual_sampling
    if (
        not (config.get("sampling") or "sampling" in (config.get("method") or ()))
        and method_and_space(config)[0].draws_rows
    ):
        config = config | {"method": (config.get("method") or {}) | {"sampling": usual_sampling}}
    given = {key: value for key, value in config.items() if value is not None}
    known = {f.name for f in dataclasses.fields(OptimizerSpec)}
    (method, space) = method_and_space(config)
    own_settings = {key: value for key, value in given.items() if key not in {*known, *_method_keys(config)}}
    values = {key: value for key, value in given.items() if key in known}
    # A list under `options` only fills in the members that are not searched, unless nothing else could pin them.
    options = flat_members(parse(Params, given.get("options", {}), "optimizer.options"), [n for n in space if OWN in n])
    values |= {"method": method, "space": space, "options": options | flat_members(own_settings, space)}
    spec = parse(OptimizerSpec, values, "optimizer")

    applies = keys_that_apply(spec.method, spec.space)
    for key in given:
        if key not in applies and (key not in known or key in CORE_PARAMS):
            where = f" with a {method.schedule} schedule" if key == "beta" and method.schedule else ""
            raise InputError(f"optimizer.{key} does not apply to {spec.name}{where}; choose from {', '.join(applies)}")
    if spec.method.torch_class or _unknown_settings(spec):
        spec = spec.in_torch  # torch's class may have what ours lacks
    _check(spec, task)
    return spec


def for_task(config: dict[str, Any], task: TaskSpec) -> dict[str, Any]:
    """A loop makes an optimizer that names no method."""
    return config | {"method": {"solver": "loop"}} if task.loop and not config.get("method") else config


def without_label(config: dict[str, Any]) -> dict[str, Any]:
    """It is only for reports."""
    return {key: value for key, value in config.items() if key != "label" or key in (config.get("space") or ())}


def _method_keys(config: dict[str, Any]) -> dict[str, str]:
    """A user's optimizer may have an argument of its own with such a name, and then that is meant."""
    return {key: field for key, field in _METHOD_KEYS.items() if key not in (config.get("space") or ())}


def _unknown_settings(spec: OptimizerSpec) -> set[str]:
    return set() if spec.method.update_rule.delegates else {*spec.space, *spec.options} - {*_settings_of(spec.method)}


def _settings_of(method: Method) -> list[str]:
    return [*(() if method.solver else CORE_PARAMS), *method.update_rule.settings]


def setting_types(method: Method) -> dict[str, Any]:
    """The values that each of its settings takes, as far as we know them."""
    core = {} if method.solver == "loop" else _CORE_TYPES
    return core | {name: option.kind for name, option in method.update_rule.settings.items()}


def _check(spec: OptimizerSpec, task: TaskSpec) -> None:
    method = spec.method
    if method.solver and (method != Method(solver=method.solver, sampling=method.sampling) or spec.alpha == "theory"):
        raise InputError(f"{spec.name} runs its own loop, so optimizer.method takes only `solver`, and α no theory")
    if method.solver and method.way_of_sampling.follows_smoothness:
        raise InputError(f"{spec.name} runs its own loop, which would not reweight rows drawn by smoothness")
    if method.solver == "loop" and not task.loop:
        raise InputError(f"{spec.name} is made by a loop, and so needs task.loop")
    if task.loop and method.sampling != "uniform":
        raise InputError("a loop draws its own rows; leave optimizer.sampling out")
    if "alpha" not in spec.space and not (method.solver or method.step_rule.delegates):
        raise InputError(f"optimizer.space of {spec.name} needs a range for alpha")
    _check_torch_keys(spec)
    if method.sgd_passes and not method.estimator.reduces_variance:
        raise InputError(f"sgd_passes does not apply to {spec.name}, which is not variance-reduced")
    if unknown := _unknown_settings(spec):
        raise InputError(f"{spec.name} has no setting {min(unknown)}; choose from {', '.join(_settings_of(method))}")
    if not task.is_linear and (spec.alpha == "theory" or method.way_of_sampling.follows_smoothness):
        raise InputError("the theory's step and sampling=smoothness need a known smoothness: choose a linear task")
    kinds = setting_types(method)
    for name in spec.space.keys() & kinds:
        for end in spec.space[name].ends:
            parse(kinds[name], end, f"optimizer.space.{name}")
    for name in spec.options.keys() & kinds:
        parse(kinds[name], spec.options[name], f"optimizer.{name}")


def _check_torch_keys(spec: OptimizerSpec) -> None:
    method = spec.method
    if method.step_rule.delegates != bool(method.torch_source) or (method.torch_class and method.torch_factory):
        raise InputError("optimizer.method needs both step: torch and torch_class (or torch_factory), or neither")
    if not method.step_rule.delegates:
        for key in (key for key in ("create_graph", "steps_argument") if getattr(method, key)):
            raise InputError(f"method.{key} does not apply to {spec.name}, which is no torch optimizer")
        return
    if method.estimator.reduces_variance:
        raise InputError("a torch optimizer takes plain gradients: set its method.gradient to minibatch or full")
    if "alpha" in spec.space and "lr" in {*spec.space, *spec.options}:
        raise InputError(
            f"α is the lr of {spec.name}, which its options or space give too: leave lr out and pin it with "
            "optimizer.alpha, or take alpha out of optimizer.space"
        )
    if "l2" in spec.space:
        raise InputError(f"λ is task.l2; an argument l2 of {spec.name} is searched as optimizer.space.{OWN}l2")

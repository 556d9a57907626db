"""The `optimizer` section of a config, and which of its keys apply to which method.

A method is an algorithm without its hyperparameters: a gradient estimator, a step rule, a schedule and so on, or a
solver that runs its own loop. A hyperparameter is pinned when the config gives it a value, so that it is not searched.
"""

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from dataclasses import field
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from pipeline.config import limits
from pipeline.config.composition import known_keys
from pipeline.config.conditions import with_checked_conditions
from pipeline.config.method_keys import METHOD_KEY_TYPES, fits_method_key, method_keys_in, with_beta_following_schedule
from pipeline.config.parsing import parse
from pipeline.config.ranges import Range, as_range_keys
from pipeline.config.suggestions import did_you_mean, nearest_keys, unknown_key_message
from pipeline.config.user_arguments import flatten_pins, flatten_space, misplaced_range_advice
from pipeline.engines.catalogue import ENGINES
from pipeline.methods.method import Method
from pipeline.methods.torch_source import OPTIONS_PREFIX
from tasks.errors import InputError
from tasks.options.checking import checked_dataclass
from tasks.spec import TaskSpec

Params = dict[str, Any]  # values of hyperparameters, by name
# The core hyperparameters are those that the run loop itself reads, whatever the step rule.
_CORE_TYPES: dict[str, Any] = {
    "alpha": PositiveFloat,
    "beta": Annotated[NonNegativeFloat, Field(le=1)],
    "batch_size": PositiveInt,
    "epoch_length": limits.EpochLength,
    "restart_every": PositiveInt,
}
CORE_PARAMS = tuple(_CORE_TYPES)
# Keys of `optimizer` that are short for a field of its method, and that field.
_METHOD_KEYS = {key: key for key in ("snapshot", "output", "sampling", "schedule", "warmup", "sgd_passes", "clip_norm")}
_METHOD_KEYS["m0"] = "tail_length"
_STRUCTURE_KEYS = ("name", "method", "space", "options")
# Any other name in the section is an argument of the step rule, the solver or the user's torch optimizer.
BUILTIN_NAMES = (*CORE_PARAMS, *_METHOD_KEYS, "l2", *_STRUCTURE_KEYS)


@checked_dataclass
class OptimizerSpec:
    """An optimizer as a config gives it: a method, a search space and the pinned hyperparameters."""

    name: str
    method: Method
    space: dict[str, Range]  # the range of each hyperparameter, which is searched unless it is pinned
    # The core hyperparameters. Each is None unless it is pinned.
    alpha: PositiveFloat | Literal["theory"] | None = None  # the step length (learning rate)
    beta: Annotated[float, Field(ge=0, le=1)] | None = None  # the exponent of the step length's polynomial decay
    batch_size: PositiveInt | None = None
    epoch_length: limits.EpochLength | None = None  # rows drawn between snapshots, as a multiple of the training rows
    restart_every: PositiveInt | None = None  # epochs between restarts
    options: Params = field(default_factory=dict)  # pinned arguments of the step rule or the solver
    method_keys: tuple[str, ...] = ()  # the names in `space` that set a field of each trial's method, such as `warmup`

    def method_for(self, params: Params) -> Method:
        """Return the method of a trial with these hyperparameters."""
        changes = {name: params[name] for name in self.method_keys if name in params}
        return dataclasses.replace(self.method, **changes) if changes else self.method

    def options_for(self, params: Params) -> Params:
        """Return the options for a trial with these hyperparameters, without any pinned one that is inactive in it."""
        inactive = [name for name, search_range in self.space.items() if search_range.when and name not in params]
        left_out = {*self.method_keys, *(name.removeprefix(OPTIONS_PREFIX) for name in inactive)}
        return {name: value for name, value in self.options.items() if name not in left_out}

    @property
    def pinned(self) -> Params:
        """The hyperparameters that the config fixes, so that they are not searched.

        These are the core ones, such as `alpha`, that have a value, and those in `space` to which `options` gives
        one.
        """
        pinned = {name: getattr(self, name) for name in CORE_PARAMS if getattr(self, name) is not None}
        for name in self.space:
            # A torch optimizer's option `alpha` is its own argument, and does not pin the step length.
            if self.method.step_rule.delegates and name in CORE_PARAMS:
                continue
            argument = name.removeprefix(OPTIONS_PREFIX)
            if argument in self.options:
                pinned[name] = self.options[argument]
        return pinned

    @property
    def in_torch(self) -> "OptimizerSpec":
        """The same optimizer, with its built-in step rule replaced by the equivalent torch.optim class.

        It is returned unchanged if there is no such class, if that class lacks one of the hyperparameters in use, or
        if the method needs full gradients (snapshots), as SVRG does.
        """
        rule = self.method.step_rule
        missing_in_torch = {*self.space, *self.options} & (rule.settings.keys() - rule.torch_settings)
        if not rule.torch_twin or missing_in_torch or self.method.estimator.takes_snapshots:
            return self
        torch_class = self.method.torch_class or rule.torch_twin
        return dataclasses.replace(self, method=dataclasses.replace(self.method, step="torch", torch_class=torch_class))


def parse_optimizer(
    config: dict[str, Any],
    task: TaskSpec,
    default_sampling: str,
    given_keys: Collection[str] = (),
    task_ranges: Mapping[str, Range] | None = None,
) -> OptimizerSpec:
    """Check an `optimizer` section against its task, and return its spec.

    Args:
        config: the section.
        task: the task.
        default_sampling: the protocol's way of drawing rows, which applies unless the section names one.
        given_keys: the section's keys that got their value from the command line, and not from a file.
        task_ranges: the task's hyperparameters, on which a `when` may depend.
    """
    config = with_loop_method(without_label(config), task)
    config = _with_sampling(config, "uniform" if task.loop else default_sampling)
    spec = _build_spec(config, task, given_keys)
    spec = _with_checked_conditions(spec, task_ranges or {})
    _check_keys_apply(config, spec)
    if spec.method.torch_class or _unknown_hyperparameters(spec) or (task.loop and spec.method_keys):
        spec = spec.in_torch  # torch's class may have an argument that the built-in step rule lacks
    _check_method(spec, task)
    _check_values(spec)
    return spec


def applicable_keys(method: Method, space: Iterable[str]) -> list[str]:
    """Return each KEY that `optimizer.KEY=VALUE` can set for this method, given the names in its search space.

    A method with a `solver`, such as L-BFGS, runs its own loop, so the keys that control the built-in loop do not
    apply to it.
    """
    keys = [*(name.partition(".")[0] for name in space), *method.update_rule.settings]
    if not method.solver:
        keys += ["schedule", "warmup", "output"]
    if method.draws_rows or not method.solver:
        keys.append("sampling")
    # Gradient clipping is offered only if some engine can run this method with it.
    clipped = dataclasses.replace(method, clip_norm=1)
    if not method.solver and any(kind.supports_method(clipped) for kind in ENGINES):
        keys.append("clip_norm")
    if method.estimator.reduces_variance:
        keys.append("sgd_passes")
    if method.estimator.has_tail:  # as in SVRG, each epoch starts from a snapshot chosen among the last m0 iterates
        keys += ["snapshot", "m0"]
    return list(dict.fromkeys(keys))


def method_and_space(config: dict[str, Any]) -> tuple[Method, dict[str, Any]]:
    """Return the method of an `optimizer` section, and its search space, flattened but not yet checked.

    A method is the algorithm without its hyperparameters. Shorthand keys such as `optimizer.snapshot` set its
    fields. `beta`, the exponent of the step length's decay, is taken out of the space if the schedule does not use
    it.
    """
    _check_method_keys(config.get("method") or {})
    overrides = {name: config[key] for key, name in _method_keys(config).items() if config.get(key) is not None}
    method = parse(Method, (config.get("method") or {}) | overrides, "optimizer")
    space = config.get("space") or {}
    if isinstance(space, dict):
        space = flatten_space(space, BUILTIN_NAMES)
    if method.schedule == method.step_rule.usual_schedule:
        method = dataclasses.replace(method, schedule=None)  # so that naming the default starts no separate study
    if not isinstance(space, dict):  # it is refused later, with the rest of the section
        return method, space
    if "schedule" in method_keys_in(space, method):
        space = with_beta_following_schedule(space, method)
    elif method.schedule and not method.step_schedule.uses_beta:
        space = {name: search_range for name, search_range in space.items() if name != "beta"}
    return method, space


def suggest_optimizer_key(name: str, applicable: Iterable[str]) -> str:
    """Return "did you mean KEY?" for an `optimizer.NAME` that is not among the applicable names, or "".

    A name that other optimizers do have, such as `beta`, is no typo, and gets no suggestion.
    """
    if name in CORE_PARAMS or name in _METHOD_KEYS:
        return ""
    section_keys = [f"optimizer.{key}" for key in (*applicable, *_STRUCTURE_KEYS)]
    other_keys = [key for key in known_keys("compare") if not key.startswith("optimizer")]
    return did_you_mean(nearest_keys(f"optimizer.{name}", section_keys + other_keys))


def with_loop_method(config: dict[str, Any], task: TaskSpec) -> dict[str, Any]:
    """Return an `optimizer` section with the method `solver: loop`, if it has no method and the task is a user's loop.

    That method means that the user's training loop makes the optimizer itself, from the hyperparameters.
    """
    if task.loop and not config.get("method"):
        return config | {"method": {"solver": "loop"}}
    return config


def without_label(config: dict[str, Any]) -> dict[str, Any]:
    """Return an `optimizer` section without `label`, its name in reports, unless that is a searched hyperparameter."""
    return {key: value for key, value in config.items() if key != "label" or key in (config.get("space") or ())}


def hyperparameter_types(spec: OptimizerSpec) -> dict[str, Any]:
    """Return the type, with its bounds, of each of an optimizer's hyperparameters for which one is known."""
    method = spec.method
    # A user's training loop may give a name such as `alpha` any meaning.
    core = {} if method.solver == "loop" else _CORE_TYPES
    of_method = {name: METHOD_KEY_TYPES[name] for name in spec.method_keys}
    return core | of_method | {name: option.kind for name, option in method.update_rule.settings.items()}


def is_core_value(name: str, value: Any) -> bool:
    """Return whether a core hyperparameter, such as `alpha`, can hold this value without converting it."""
    try:
        return type(parse(_CORE_TYPES[name], value)) is type(value)
    except InputError:
        return False


def _with_sampling(config: dict[str, Any], sampling: str) -> dict[str, Any]:
    """Return an `optimizer` section with this way of sampling batches, unless it names one or uses no batches."""
    if config.get("sampling") or "sampling" in (config.get("method") or ()):
        return config
    method, _ = method_and_space(config)
    if not method.draws_rows:
        return config
    return config | {"method": (config.get("method") or {}) | {"sampling": sampling}}


def _build_spec(config: dict[str, Any], task: TaskSpec, given_keys: Collection[str]) -> OptimizerSpec:
    """Sort the keys of an `optimizer` section into a spec's fields. Keys that are not built in become options."""
    method, space = method_and_space(config)
    method_keys = method_keys_in(space, method) if isinstance(space, dict) else ()
    if task.loop:  # the loop may mean something else by such a name, like a warm-up in steps
        method_keys = tuple(name for name in method_keys if fits_method_key(name, space[name]))
    set_keys = {key: value for key, value in config.items() if value is not None or _is_pinned_to_null(key, space)}
    for name in method_keys:
        if name in given_keys and config.get(name) is None and _has_null_choice(space[name]):
            set_keys[name] = None
        elif name in set_keys and name not in given_keys:
            # A task's file sets these keys for every optimizer. If that pinned them, their ranges would do nothing.
            method = parse(Method, vars(method) | {name: set_keys.pop(name)}, "optimizer")
    field_names = {spec_field.name for spec_field in dataclasses.fields(OptimizerSpec)} - {"method_keys"}
    fields = {key: value for key, value in set_keys.items() if key in field_names}
    arguments = {key: value for key, value in set_keys.items() if key not in {*field_names, *_method_keys(config)}}

    options = parse(Params, set_keys.get("options", {}), "optimizer.options")
    # A list under `options`, such as betas=[0.9,0.99], does not pin the members that are searched; it only supplies
    # the others. The exception is an argument with the name of a built-in key, which has no other way to be pinned.
    clashing_names = [name for name in space if OPTIONS_PREFIX in name]
    options = flatten_pins(options, space, split_lists_of=clashing_names) | flatten_pins(arguments, space, space)
    derived = {"method": method, "space": space, "options": options, "method_keys": method_keys}
    return parse(OptimizerSpec, fields | derived, "optimizer")


def _with_checked_conditions(spec: OptimizerSpec, task_ranges: Mapping[str, Range]) -> OptimizerSpec:
    """Return the spec with full names in the `when` of its ranges, after checking them."""
    if shared := spec.space.keys() & task_ranges:
        raise InputError(f"{min(shared)} has a range in both optimizer.space and task.space; keep the task's")
    if not any(search_range.when for search_range in spec.space.values()):
        return spec
    if not spec.method.solver and "alpha" in spec.space and spec.space["alpha"].when:
        raise InputError("optimizer.space.alpha takes no `when`, as every trial needs a step length")
    space = with_checked_conditions(spec.space, "optimizer", task_ranges, integers=("batch_size", "restart_every"))
    return dataclasses.replace(spec, space=space)


def _is_pinned_to_null(key: str, space: Any) -> bool:
    """Return whether `optimizer.KEY=null` fixes a hyperparameter at None, because None is among its `choices`.

    Otherwise, and always for a built-in key, null means that the key is not set.
    """
    return key not in BUILTIN_NAMES and isinstance(space, dict) and _has_null_choice(space.get(key))


def _has_null_choice(entry: Any) -> bool:
    """Return whether null is among the choices of an unchecked entry of a search space."""
    choices = as_range_keys(entry).get("choices")
    return isinstance(choices, list | tuple) and None in choices


def _method_keys(config: dict[str, Any]) -> dict[str, str]:
    """Return the keys of an `optimizer` section that set a field of its method, each with that field's name.

    A name that has a range is left out: it is then a hyperparameter, or an argument of the user's optimizer.
    """
    space = config.get("space")
    return {key: name for key, name in _METHOD_KEYS.items() if not isinstance(space, dict) or space.get(key) is None}


def _hyperparameter_names(method: Method) -> list[str]:
    """Return the names of all hyperparameters of a built-in method."""
    core = () if method.solver else CORE_PARAMS
    return [*core, *method.update_rule.settings]


def _unknown_hyperparameters(spec: OptimizerSpec) -> set[str]:
    """Return the names in the search space and the options that are not hyperparameters of the method.

    There are none if the method `delegates` its steps to a torch optimizer or a user's code, which may take any
    name.
    """
    if spec.method.update_rule.delegates:
        return set()
    return {*spec.space, *spec.options} - {*_hyperparameter_names(spec.method), *spec.method_keys}


def _check_method_keys(method_section: Iterable[str]) -> None:
    """Raise InputError if `optimizer.method` has a key that is not a field of a method."""
    valid = [f"optimizer.method.{method_field.name}" for method_field in dataclasses.fields(Method)]
    for name in method_section:
        if f"optimizer.method.{name}" not in valid:
            raise InputError(unknown_key_message(f"optimizer.method.{name}", valid))


def _check_keys_apply(config: dict[str, Any], spec: OptimizerSpec) -> None:
    """Raise InputError if an `optimizer` section sets a key that its method has no use for."""
    applicable = applicable_keys(spec.method, spec.space)
    for key, value in config.items():
        if value is None or key in (*applicable, *spec.space, *_STRUCTURE_KEYS):
            continue
        schedule = spec.method.schedule
        condition = f" with a {schedule} schedule" if key == "beta" and schedule else ""
        advice = suggest_optimizer_key(key, applicable) or f"choose from {', '.join(applicable)}"
        raise InputError(f"optimizer.{key} does not apply to {spec.name}{condition}; {advice}")


def _check_method(spec: OptimizerSpec, task: TaskSpec) -> None:
    """Raise InputError if the parts of the method do not fit each other, the search space or the task.

    A method with a `solver` runs its own loop. One that `delegates` has a torch optimizer take its steps.
    alpha=theory is the step length from the SVRG paper's theorem, and sampling=smoothness favours the rows whose
    loss has more curvature.
    """
    method = spec.method
    if method.solver and (method != Method(solver=method.solver, sampling=method.sampling) or spec.alpha == "theory"):
        raise InputError(
            f"{spec.name} runs its own loop, so optimizer.method takes only `solver`, and alpha cannot be `theory`"
        )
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
    if inapplicable := set(spec.method_keys) - set(applicable_keys(method, ())):
        raise InputError(f"optimizer.space.{min(inapplicable)} does not apply to {spec.name}")
    if unknown := _unknown_hyperparameters(spec):
        names = _hyperparameter_names(method)
        advice = did_you_mean(nearest_keys(min(unknown), names))
        advice = advice or f"choose from {', '.join(names)}; {misplaced_range_advice(min(unknown), task)}"
        raise InputError(f"{spec.name} has no hyperparameter {min(unknown)}; {advice}")
    if not task.is_linear and (spec.alpha == "theory" or method.way_of_sampling.follows_smoothness):
        raise InputError("the theory's step and sampling=smoothness need a known smoothness: choose a linear task")


def _check_values(spec: OptimizerSpec) -> None:
    """Raise InputError if a pinned option or the end of a range is a value that its hyperparameter cannot take."""
    types = hyperparameter_types(spec)
    for name in spec.space.keys() & types:
        search_range = spec.space[name]
        first_steps = search_range.values[:2] if search_range.step and search_range.values else ()
        for value in (*search_range.ends, *first_steps):
            parse(types[name], value, f"optimizer.space.{name}")
    for name in spec.options.keys() & types:
        parse(types[name], spec.options[name], f"optimizer.{name}")


def _check_torch_keys(spec: OptimizerSpec) -> None:
    """Raise InputError if the keys that describe a torch optimizer are incomplete, misplaced or ambiguous."""
    method = spec.method
    # `delegates` is true for step: torch, and `torch_source` is whichever of torch_class and torch_factory is set.
    if method.step_rule.delegates != bool(method.torch_source) or (method.torch_class and method.torch_factory):
        raise InputError("optimizer.method needs both step: torch and torch_class (or torch_factory), or neither")
    if not method.step_rule.delegates:
        for key in ("create_graph", "steps_argument"):
            if getattr(method, key):
                raise InputError(f"method.{key} does not apply to {spec.name}, which is not a torch optimizer")
        return
    if method.estimator.reduces_variance:
        raise InputError("a torch optimizer takes plain gradients: set its method.gradient to minibatch or full")
    if "alpha" in spec.space and "lr" in {*spec.space, *spec.options}:
        raise InputError(
            f"α is the lr of {spec.name}, which its options or space give too: leave lr out and pin it with "
            "optimizer.alpha, or take alpha out of optimizer.space"
        )
    if "l2" in spec.space:
        raise InputError(
            f"λ is task.l2; an argument l2 of {spec.name} is searched as optimizer.space.{OPTIONS_PREFIX}l2"
        )

"""A config as frozen, checked dataclasses. Nothing but these alters a result."""

import dataclasses
import os
from dataclasses import field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, NonNegativeInt, PositiveFloat, PositiveInt

from pipeline.config import limits
from pipeline.config.composition import CONFIG_DIR
from pipeline.config.optimizer import CORE_PARAMS, OptimizerSpec, Params, parse_optimizer
from pipeline.config.parsing import parse, parse_fields
from pipeline.config.ranges import Range
from pipeline.engines.budget import Budget
from pipeline.engines.catalogue import choose_engine
from pipeline.engines.engine import EngineKind
from pipeline.engines.jobs import Cost, EngineName, Job
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.torch_source import OWN
from tasks.errors import InputError
from tasks.options.checking import checked_dataclass
from tasks.problem import Problem
from tasks.spec import TaskSpec
from tasks.user_code.objects import name_in
from tasks.user_code.target_configs import outside_code

# These say how far a study goes, and alter none of its trials.
EXTENT_KEYS = ("trials", "timeout", "finalists", "trial_timeout")
# A run has these from its study's search, so they add nothing to a key.
FROM_SEARCH = ("validation_curves", "tuned_curve", "timeout")
USUAL_PASSES = 30
Criterion = Literal[
    "objective", "mean_objective", "auc", "passes_to_target", "validation_accuracy", "validation_loss", "two_stage"
]


def _as_stored(criterion: str) -> str:
    """Keys and results have the older name."""
    return "auc" if criterion == "mean_objective" else criterion


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value or ()


@checked_dataclass
class SearchSpec:
    sampler: Literal["tpe", "random", "grid", "none"] = "tpe"
    trials: limits.Trials | None = None
    criterion: Annotated[Criterion, AfterValidator(_as_stored)] = "objective"
    target: float | None = None
    pruner: Literal["none", "median", "hyperband"] = "none"
    bundle: limits.AtOnce | None = None
    in_flight: limits.AtOnce | None = None
    points: dict[str, limits.Trials] = field(default_factory=dict)
    l2: Range = field(default_factory=lambda: Range(low=1e-7, high=1e-1, log=True))
    initial: Annotated[tuple[Params, ...], BeforeValidator(_as_list)] = ()
    timeout: limits.Seconds | None = None
    finalists: limits.Finalists | None = None
    trial_timeout: limits.Seconds | None = None
    target_measure: Literal["objective", "validation_loss", "validation_accuracy"] = "objective"

    def leaves_at_default(self, setting: str) -> bool:
        return self.sampler == "none" or (self.sampler == "grid" and self.points.get(setting) == 1)

    @property
    def tuned_curve(self) -> str:
        """The one that the criterion reads, and that trials are pruned by."""
        if self.criterion == "passes_to_target":
            return self.target_measure
        return self.criterion if self.criterion.startswith("validation") else "objective"

    @property
    def uses_validation(self) -> bool:
        return self.uses_accuracy or self.criterion == "validation_loss"

    @property
    def uses_accuracy(self) -> bool:
        return self.criterion in ("validation_accuracy", "two_stage")


@checked_dataclass
class RunSpec:
    """With the params of a trial, all that a trajectory depends on."""

    task: TaskSpec
    optimizer: OptimizerSpec
    passes: limits.Passes
    seed: NonNegativeInt = 0
    cost: Cost = "real"
    engine: EngineName = "auto"
    device: str | Annotated[tuple[str, ...], Field(min_length=1)] = "cpu"  # of several, each worker has its own
    steps: limits.Steps | None = None  # in place of `passes`: so many batches
    budget_batch: PositiveInt | None = None  # of this size
    points: limits.Points | None = None
    objective_rows: PositiveInt | Literal["auto"] | None = None
    grad_norm: bool = True
    validation_curves: bool = False
    tuned_curve: str = "objective"
    timeout: PositiveFloat | None = None

    @property
    def devices(self) -> tuple[str, ...]:
        return (self.device,) if isinstance(self.device, str) else self.device

    @property
    def sampling(self) -> str | None:
        """None if it draws no rows, or a loop draws them."""
        return self.optimizer.method.sampling if self.optimizer.method.draws_rows and not self.task.loop else None

    @property
    def engine_kind(self) -> EngineKind:
        return choose_engine(self.task, self.optimizer.method, self.engine, self.devices[0])

    @property
    def is_compiled(self) -> bool:
        """Whether no step of it is taken in Python."""
        return self.engine_kind.is_compiled and not self.optimizer.method.update_rule.delegates

    @property
    def outside_code(self) -> list[str]:
        return outside_code(self.task) + self.optimizer.method.outside_code

    def job(self, lanes: list[Params], **changes: Any) -> Job:
        settings = tuple(self._settings(params) for params in lanes)
        job = Job(self.optimizer.method, settings, self.seed, self.passes, self.cost, self.engine, self.devices[0])
        further = {
            name: getattr(self, name)
            for name in ("points", "objective_rows", "grad_norm", "validation_curves", "timeout")
        }
        further["steps"] = (self.steps, self.budget_batch) if self.steps else None
        further |= {"pruned_by": self.tuned_curve, "optimizer": self.optimizer.name}
        further["devices"] = self.devices if len(self.devices) > 1 else ()
        return dataclasses.replace(job, **further | changes)

    def budget(self, problem: Problem) -> Budget:
        return self.job([]).budget(problem)

    def _settings(self, params: Params) -> Hyperparameters:
        if not self.task.loop:
            return self._of_method(params)
        own = {name.removeprefix(OWN): value for name, value in params.items()}
        return dataclasses.replace(self._of_method(params | {"l2": 0.0}), as_configured=self.optimizer.options | own)

    def _of_method(self, params: Params) -> Hyperparameters:
        if self.optimizer.method.solver:
            options = self.optimizer.options | {name: value for name, value in params.items() if name != "l2"}
            return Hyperparameters(alpha=0.0, l2=params["l2"], options=options)
        core = {name: value for name, value in params.items() if name in (*CORE_PARAMS, "l2")}
        options = {name.removeprefix(OWN): value for name, value in params.items() if name not in core}
        return Hyperparameters(core.pop("alpha", 0.0), **core, options=self.optimizer.options | options)


@checked_dataclass
class StudySpec:
    run: RunSpec
    search: SearchSpec
    label: str = ""  # studies that differ in nothing else are still separate


def parse_task(task: dict[str, Any]) -> TaskSpec:
    if not task.get("loop"):
        if not str(task.get("name", "?")).strip():
            raise InputError("task.name is empty; give the name that reports and MLflow are to show")
        return parse(TaskSpec, _with_absolute_paths(task), "task")
    if own := [key for key in ("module", "loss_module", "dataset", "test_dataset", "train", "test") if task.get(key)]:
        raise InputError(f"task.loop makes its own model and reads its own data: leave task.{own[0]} out")
    kept = {key: task[key] for key in ("loop", "smoothness", "name") if key in task}
    spec = parse(TaskSpec, {"name": ""} | kept | {"model": "loop", "data": "loop", "l2": 0}, "task")
    is_shipped = "data" in task and f"{spec.name}.yaml" in os.listdir(CONFIG_DIR / "task")  # noqa: PTH208
    return (
        spec if spec.name and not is_shipped else dataclasses.replace(spec, name=name_in((spec.loop or {})["_target_"]))
    )


def parse_run(config: dict[str, Any]) -> RunSpec:
    task = parse_task(config["task"])
    optimizer = parse_optimizer(config["optimizer"], task, config["protocol"]["sampling"])
    run = parse_fields(RunSpec, config | {"task": task, "optimizer": optimizer})
    if task.loop:
        if run.steps or run.points:
            raise InputError(
                "A loop's budget and its points are its own: leave out steps and points, and give it arguments"
            )
        return dataclasses.replace(run, objective_rows=None, grad_norm=True)
    if len(run.devices) > 1:
        run = dataclasses.replace(run, engine="torch")
    if run.steps:
        run = dataclasses.replace(run, budget_batch=_budget_batch(run))
    # Asking for the engine also refuses, now, what nothing can run.
    return run if run.engine_kind.is_compiled else dataclasses.replace(run, optimizer=run.optimizer.in_torch)


def _budget_batch(run: RunSpec) -> int:
    """An optimizer without batches can be given the others' size."""
    if run.passes != USUAL_PASSES:
        raise InputError(f"passes={run.passes} and steps={run.steps} are two budgets; leave one out, or add steps=null")
    if run.points and run.points > (run.steps or 0):
        raise InputError(f"points={run.points} is more than the {run.steps} steps; lower it")
    given = run.optimizer.space.get("batch_size")
    default = given and ((len(set(given.ends)) > 1 and given.default_for(run.task.is_linear)) or given.ends[0])
    if not (size := run.optimizer.batch_size or default or run.budget_batch):
        raise InputError(f"steps counts batches, and {run.optimizer.name} has none: give its budget in passes")
    return int(size)


def parse_study(config: dict[str, Any], label: str = "") -> StudySpec:
    search = parse(SearchSpec, config["search"], "search")
    watches_validation = {search.tuned_curve, search.target_measure} != {"objective"}
    if (search.uses_validation or watches_validation) and not config["task"].get("validation"):
        config = config | {"task": config["task"] | {"validation": 0.2}}
    run = parse_run(
        config | dict(zip(FROM_SEARCH, (watches_validation, search.tuned_curve, search.trial_timeout), strict=True))
    )
    if run.task.loop and search.criterion == "two_stage":
        raise InputError("search.criterion=two_stage chooses a λ, which a loop has not: use validation_accuracy")
    if search.criterion == "passes_to_target" and search.target is None:
        raise InputError(f"search.criterion=passes_to_target needs search.target={search.target_measure.upper()}")
    if search.target_measure == "validation_accuracy" and not 0 <= (search.target or 0) <= 1:
        raise InputError(f"search.target={search.target:g} is no accuracy; write a share from 0 to 1")
    if run.task.l2 is None and search.tuned_curve == "objective":
        if not search.uses_validation:
            raise InputError(
                "task.l2=null searches λ, which needs search.criterion=validation_accuracy or validation_loss"
            )
        if search.pruner != "none":
            raise InputError("objectives at different λ cannot be compared for pruning; use search.pruner=none")
    if run.steps and _searches_batch(run.optimizer, search):
        raise InputError(
            f"steps counts batches of one size, and {run.optimizer.name} searches that size: "
            "pin optimizer.batch_size, or give the budget in passes"
        )
    return StudySpec(run=run, search=search, label=label)


def _searches_batch(optimizer: OptimizerSpec, search: SearchSpec) -> bool:
    given = optimizer.space.get("batch_size")
    is_default = search.leaves_at_default("batch_size")
    return bool(given and len(set(given.ends)) > 1 and not (optimizer.batch_size or is_default))


def _with_absolute_paths(task: dict[str, Any]) -> dict[str, Any]:
    """A record must find its files from any folder."""
    given = [key for key in ("train", "test") if isinstance(task.get(key), str)]
    return task | {key: str(Path(task[key]).expanduser().absolute()) for key in given}

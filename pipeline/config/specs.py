"""The specs of a run and of a study: a config as frozen, checked dataclasses. Nothing else alters a result."""

import dataclasses
import os
from dataclasses import field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, NonNegativeInt, PositiveFloat, PositiveInt

from pipeline.config import limits
from pipeline.config.commands import check_placeholders
from pipeline.config.composition import CONFIG_DIR
from pipeline.config.metric_keys import (
    CRITERIA_AS_METRICS,
    JUDGEABLE_METRICS,
    TUNABLE_METRICS,
    Criterion,
    MetricName,
    TunableMetricName,
    check_is_built_in,
    stored_criterion_name,
)
from pipeline.config.optimizer import CORE_PARAMS, OptimizerSpec, Params, parse_optimizer
from pipeline.config.overrides import given_keys
from pipeline.config.parsing import parse, parse_fields
from pipeline.config.ranges import Range, with_dotted_names
from pipeline.config.task_space import TaskSpace, check_metric_is_comparable, parse_task_space
from pipeline.engines.budget import Budget
from pipeline.engines.catalogue import choose_engine
from pipeline.engines.engine import EngineKind
from pipeline.engines.jobs import Cost, EngineName, Job
from pipeline.engines.loops.command import COMMAND_LOOP
from pipeline.engines.metric_names import ACCURACIES, Direction, Goal, Reduce, is_validation_metric, known_direction
from pipeline.methods.hyperparameters import Hyperparameters
from pipeline.methods.torch_source import OPTIONS_PREFIX
from tasks.errors import InputError
from tasks.options.checking import checked_dataclass
from tasks.options.command import script_name
from tasks.problem import Problem
from tasks.spec import TaskSpec
from tasks.user_code.objects import bare_name_of
from tasks.user_code.target_configs import outside_code

# Fields of SearchSpec that say how far a study goes, and alter none of its trials.
EXTENT_KEYS = ("trials", "timeout", "finalists", "trial_timeout")
# Fields of RunSpec that are derived from the study's search, and so add nothing to the study's key.
KEYS_FROM_SEARCH = ("validation_curves", "tuned_curve", "direction", "reduce", "other_metrics", "timeout")
DEFAULT_PASSES = 30  # the default of `passes` in conf/


def _as_list(value: Any) -> Any:
    """Accept a single dict, or null, where a list of dicts is expected."""
    if isinstance(value, dict):
        return [value]
    return value or ()


@checked_dataclass
class SearchSpec:
    """The `search` section of a config. conf/common/search.yaml gives the defaults that None stands for."""

    sampler: Literal["tpe", "random", "grid", "none"] = "tpe"
    trials: limits.Trials | None = None
    criterion: Criterion = "objective"  # what ranks the trials, unless `metric` does
    target: float | None = None  # the value to reach, for the criterion passes_to_target
    pruner: Literal["none", "median", "hyperband"] = "none"
    prune_share: Annotated[float, Field(gt=0, lt=1)] = 0.5  # the quantile that the median pruner compares with
    prune_after: Annotated[float, Field(ge=0, lt=1)] = 0.1  # the share of a run before which it never prunes
    bundle: limits.Concurrency | None = None  # trials that run side by side on the same rows
    in_flight: limits.Concurrency | None = None  # bundles that run at once
    # A grid's number of values, by hyperparameter.
    points: Annotated[dict[str, limits.Trials], BeforeValidator(with_dotted_names)] = field(default_factory=dict)
    l2: Range = field(default_factory=lambda: Range(low=1e-7, high=1e-1, log=True))  # searched if task.l2 is None
    initial: Annotated[tuple[Params, ...], BeforeValidator(_as_list)] = ()  # hyperparameters to try first
    warm_start: str | None = None  # a stored study whose best hyperparameters are tried first
    timeout: limits.Seconds | None = None  # no trial starts after this time
    finalists: limits.Finalists | None = None  # how many of the best trials are run again on further seeds
    trial_timeout: limits.Seconds | None = None
    target_measure: TunableMetricName = "objective"  # the metric of which `target` is a value
    metric: TunableMetricName | None = None  # the metric that ranks the trials, if no criterion has its name
    direction: Direction | None = None  # of the metric that is tuned on; None for a criterion's usual direction
    reduce: Reduce = "last"  # the evaluation point at which a run's metrics are read

    def __post_init__(self) -> None:
        """Bring the keys that name the metric into one form, so that all spellings of a search have the same key.

        Any metric but a criterion's is stored with its direction, so its key does not depend on which names are known.
        """
        if self.metric and self.criterion in ("passes_to_target", "two_stage") and self.metric != self.criterion:
            raise ValueError(
                f"criterion={self.criterion} and metric={self.metric} both say what ranks the trials; leave one out. "
                "The metric that must reach a target is search.target_measure"
            )
        if self.metric in CRITERIA_AS_METRICS:
            object.__setattr__(self, "criterion", stored_criterion_name(self.metric))
            object.__setattr__(self, "metric", None)
        elif self.metric:
            object.__setattr__(self, "criterion", "objective")
        usual_direction = known_direction(self.metric_name)
        if self.metric_name not in CRITERIA_AS_METRICS:
            object.__setattr__(self, "direction", self.direction or usual_direction)
        elif self.direction == usual_direction:
            object.__setattr__(self, "direction", None)

    def leaves_at_default(self, name: str) -> bool:
        """Return whether this search keeps the named hyperparameter at its default instead of varying it."""
        return self.sampler == "none" or (self.sampler == "grid" and self.points.get(name) == 1)

    @property
    def metric_name(self) -> str:
        """The name of the metric that is tuned on. Some criteria summarize its whole curve."""
        of_criteria = {"auc": "objective", "passes_to_target": self.target_measure, "two_stage": "validation_accuracy"}
        return self.metric or of_criteria.get(self.criterion, self.criterion)

    @property
    def goal(self) -> Goal:
        """The metric that is tuned on, with its direction and the point at which it is read."""
        return Goal(self.metric_name, self.direction or known_direction(self.metric_name) or "minimize", self.reduce)

    @property
    def tuned_curve(self) -> str:
        """The name of the curve that every trial records, and is pruned by.

        `two_stage` first takes the fastest trial for each L2 penalty, and needs only the final accuracy of those.
        """
        return "objective" if self.criterion == "two_stage" else self.metric_name

    @property
    def uses_validation(self) -> bool:
        """Whether trials are ranked by a metric on validation data."""
        return is_validation_metric(self.metric_name)


@checked_dataclass
class RunSpec:
    """Everything that a training run depends on, apart from the hyperparameters that a trial gives it."""

    task: TaskSpec
    optimizer: OptimizerSpec
    passes: limits.Passes  # the budget; a pass is as many gradient evaluations as there are training rows
    seed: NonNegativeInt = 0
    cost: Cost = "real"  # how a variance-reduced step is charged to the budget
    engine: EngineName = "auto"
    device: str | Annotated[tuple[str, ...], Field(min_length=1)] = "cpu"  # with several, each worker gets one
    steps: limits.Steps | None = None  # the budget as a number of batches, in place of `passes`
    budget_batch: PositiveInt | None = None  # the size of the batches that `steps` counts
    points: limits.Points | None = None  # evaluation points after the start; None: one in each pass
    objective_rows: PositiveInt | Literal["auto"] | None = None  # evaluate the objective on a sample of this size
    grad_norm: bool = True  # whether runs other than trials record the norm of the full gradient
    validation_curves: bool = False  # whether the validation metrics are recorded at every evaluation point
    tuned_curve: str = "objective"  # the curve that trials are pruned by
    direction: Direction | None = None  # of that curve; None if its name says it
    reduce: Reduce = "last"  # whether a run's result is read at the last point of that curve, or at its best
    other_metrics: tuple[str, ...] = ()  # those that a comparison's verdict or target needs besides
    timeout: PositiveFloat | None = None  # in seconds, for one run
    task_space: TaskSpace = field(default_factory=TaskSpace)  # the ranges of the task's own hyperparameters

    @property
    def devices(self) -> tuple[str, ...]:
        """The devices as a tuple, even if there is only one."""
        return (self.device,) if isinstance(self.device, str) else self.device

    @property
    def goal(self) -> Goal:
        """The curve that runs are tuned for, with its direction and the point at which it is read."""
        return Goal(self.tuned_curve, self.direction or known_direction(self.tuned_curve) or "minimize", self.reduce)

    @property
    def sampling(self) -> str | None:
        """The way in which batches are sampled, or None if the method uses none or a user's loop makes its own."""
        method = self.optimizer.method
        return method.sampling if method.draws_rows and self.engine_kind.reads_task_data else None

    @property
    def engine_kind(self) -> EngineKind:
        """The engine that takes this run's steps. Reading it raises InputError if no engine can."""
        return choose_engine(self.task, self.optimizer.method, self.engine, self.devices[0])

    @property
    def is_compiled(self) -> bool:
        """Whether every step is taken in compiled code, and none in Python."""
        return self.engine_kind.is_compiled and not self.optimizer.method.update_rule.delegates

    @property
    def outside_code(self) -> list[str]:
        """The dotted paths of the code outside this project that the task and the optimizer would import."""
        return outside_code(self.task) + self.optimizer.method.outside_code

    def job(self, lanes: list[Params], **changes: Any) -> Job:
        """Return the job that makes an engine run this spec once for each set of hyperparameters in `lanes`.

        An engine can compute these runs side by side, each in one "lane". `changes` replace fields of the job, such
        as its seed. All lanes must agree on the hyperparameters of the task and of the method.
        """
        shared = lanes[0] if lanes else {}
        job = Job(
            method=self.optimizer.method_for(shared),
            task_values=self.task_space.values_in(shared),
            lanes=tuple(self._hyperparameters(self.task_space.others_in(params)) for params in lanes),
            seed=self.seed,
            passes=self.passes,
            cost=self.cost,
            engine=self.engine,
            device=self.devices[0],
            devices=self.devices if len(self.devices) > 1 else (),
            steps=(self.steps, self.budget_batch) if self.steps else None,  # type: ignore[arg-type]
            points=self.points,
            objective_rows=self.objective_rows,
            grad_norm=self.grad_norm,
            validation_curves=self.validation_curves,
            timeout=self.timeout,
            pruning_metric=self.tuned_curve,
            goal=self.goal,
            other_metrics=self.other_metrics,
            optimizer=self.optimizer.name,
        )
        return dataclasses.replace(job, **changes)

    def budget(self, problem: Problem) -> Budget:
        """Return how much work a run gets on this problem's data, and where its evaluation points lie."""
        return self.job([]).budget(problem)

    def _hyperparameters(self, params: Params) -> Hyperparameters:
        """Convert a trial's params to what an engine takes. A user's loop also gets them under their config names."""
        if not self.engine_kind.delegates_training:
            return self._method_hyperparameters(params)
        # The loop applies any L2 penalty itself, so the engine's is 0.
        named = {name.removeprefix(OPTIONS_PREFIX): value for name, value in params.items()}
        for_loop = self.optimizer.options_for(params) | named
        return dataclasses.replace(self._method_hyperparameters(params | {"l2": 0.0}), as_configured=for_loop)

    def _method_hyperparameters(self, params: Params) -> Hyperparameters:
        """Split a trial's params into the core hyperparameters and the options of the step rule or solver.

        The core hyperparameters, such as `alpha` and `batch_size`, are those that the built-in run loop reads. A
        solver, such as L-BFGS, runs its own loop, and so gets everything but the L2 penalty as options.
        """
        fixed = self.optimizer.options_for(params)
        params = {name: value for name, value in params.items() if name not in self.optimizer.method_keys}
        if self.optimizer.method.solver:
            options = fixed | {name: value for name, value in params.items() if name != "l2"}
            return Hyperparameters(alpha=0.0, l2=params["l2"], options=options)
        core = {name: value for name, value in params.items() if name in (*CORE_PARAMS, "l2")}
        options = {name.removeprefix(OPTIONS_PREFIX): value for name, value in params.items() if name not in core}
        alpha = core.pop("alpha", 0.0)
        return Hyperparameters(alpha=alpha, **core, options=fixed | options)


@checked_dataclass
class StudySpec:
    """Everything that a study depends on: the run that each trial makes, and the search that proposes the trials."""

    run: RunSpec
    search: SearchSpec
    label: str = ""  # keeps apart studies that differ in nothing else


def parse_task(task: dict[str, Any]) -> TaskSpec:
    """Check the `task` section of a config, and return its spec. Its `space` is left to `parse_run`."""
    task = {key: value for key, value in task.items() if key != "space"}
    if task.get("loop") or task.get("command") is not None:
        return _parse_loop_task(task)
    if not str(task.get("name", "?")).strip():
        raise InputError("task.name is empty; give the name that reports and MLflow are to show")
    return parse(TaskSpec, _with_absolute_paths(task), "task")


def parse_run(config: dict[str, Any]) -> RunSpec:
    """Check a command's config, and return the spec of the training run that it describes."""
    task = parse_task(config["task"])
    task, task_space = parse_task_space(config["task"].get("space"), task, given_keys(config, "task"))
    optimizer = parse_optimizer(
        config["optimizer"], task, config["protocol"]["sampling"], given_keys(config, "optimizer"), task_space.ranges
    )
    run = parse_fields(RunSpec, config | {"task": task, "optimizer": optimizer, "task_space": task_space})
    if task.command:
        check_placeholders(task.command, optimizer)
    if task.loop:
        if run.steps or run.points:
            raise InputError(
                "A loop's budget and its points are its own: leave out steps and points, and give it arguments"
            )
        # A loop ignores these two keys, so they are reset to their defaults.
        return dataclasses.replace(run, objective_rows=None, grad_norm=True)
    if len(run.devices) > 1 or "clip_norm" in optimizer.method_keys:  # only autograd clips
        run = dataclasses.replace(run, engine="torch")
    if run.steps:
        _check_step_budget(run)
        run = dataclasses.replace(run, budget_batch=_budget_batch_size(run))
    # Choosing the engine here also refuses a run that no engine supports, before any work starts.
    if run.engine_kind.is_compiled:
        return run
    # An engine that is not compiled uses torch.optim's version of a built-in optimizer, if there is one.
    return dataclasses.replace(run, optimizer=run.optimizer.in_torch)


def parse_study(config: dict[str, Any], label: str = "") -> StudySpec:
    """Check a command's config, and return the spec of the study that it describes.

    If the search needs validation rows and the task sets none aside, a fifth of the training rows are used.
    """
    search = parse(SearchSpec, config["search"], "search")
    run = _parse_run_for(search, config)
    _check_search(search, run)
    return StudySpec(run=run, search=search, label=label)


def parse_single_run(config: dict[str, Any]) -> RunSpec:
    """Check the config of `train`, and return the spec of its run, which is measured as a search's trial would be."""
    return _parse_run_for(parse(SearchSpec, config["search"], "search"), config)


def _parse_run_for(search: SearchSpec, config: dict[str, Any]) -> RunSpec:
    """Return the spec of a run that measures what the search, and any verdict after it, needs."""
    judge_by = parse(MetricName | None, config.get("judge_by"), "judge_by")  # type: ignore[arg-type]
    has_validation_curves = is_validation_metric(search.tuned_curve) or is_validation_metric(search.target_measure)
    if (search.uses_validation or has_validation_curves) and not config["task"].get("validation"):
        config = config | {"task": config["task"] | {"validation": 0.2}}
    from_search = {
        # Any point may turn out to be the best, and the validation metrics are then read there.
        "validation_curves": has_validation_curves or search.reduce == "best",
        "tuned_curve": search.tuned_curve,
        "direction": search.direction,
        "reduce": search.reduce,
        "other_metrics": [name for name in (search.target_measure, judge_by) if name and name != "objective"],
        "timeout": search.trial_timeout,
    }
    run = parse_run(config | from_search)
    _check_metrics(search, run, judge_by)
    return run


def _parse_loop_task(task: dict[str, Any]) -> TaskSpec:
    """Return the spec of a task that is a user's training loop, which brings its model and data with it."""
    kind = "loop" if task.get("command") is None else "command"
    if kind == "command":
        if task.get("loop") not in (None, {"_target_": COMMAND_LOOP}):
            raise InputError("task.loop and task.command both say what trains; leave one out")
        task = task | {"loop": COMMAND_LOOP}
    for key in ("module", "loss_module", "dataset", "test_dataset", "train", "test"):
        if task.get(key):
            raise InputError(f"task.{kind} makes its own model and reads its own data: leave task.{key} out")
    kept = {key: task[key] for key in ("loop", "command", "pattern", "files", "smoothness", "name") if key in task}
    spec = parse(TaskSpec, {"name": ""} | kept | {"model": "loop", "data": "loop", "l2": 0}, "task")
    # A loop that is given as an override sits on top of a built-in task, whose name would mislead.
    has_builtin_name = "data" in task and f"{spec.name}.yaml" in os.listdir(CONFIG_DIR / "task")  # noqa: PTH208
    if spec.name and not has_builtin_name:
        return spec
    if spec.command:
        return dataclasses.replace(spec, name=script_name(spec.command))
    return dataclasses.replace(spec, name=bare_name_of((spec.loop or {})["_target_"]))


def _with_absolute_paths(task: dict[str, Any]) -> dict[str, Any]:
    """Make the paths of a task's data files absolute, so that a recorded run finds them from any folder."""
    file_keys = [key for key in ("train", "test") if isinstance(task.get(key), str)]
    return task | {key: str(Path(task[key]).expanduser().absolute()) for key in file_keys}


def _check_step_budget(run: RunSpec) -> None:
    """Raise InputError if a budget in steps conflicts with `passes` or `points`."""
    if run.passes != DEFAULT_PASSES:  # `passes` always has a value, so only a changed one shows that it was set
        raise InputError(f"passes={run.passes} and steps={run.steps} are two budgets; leave one out, or add steps=null")
    if run.points and run.points > (run.steps or 0):
        raise InputError(f"points={run.points} is more than the {run.steps} steps; lower it")


def _budget_batch_size(run: RunSpec) -> int:
    """Return the size of the batches that `steps` counts: the pinned batch size, or else the default of its range.

    An optimizer without batches has neither. In a comparison it gets the others' size through `run.budget_batch`.
    """
    default_size = None
    if batch_range := run.optimizer.space.get("batch_size"):
        if _has_several_values(batch_range):
            default_size = batch_range.default_for(run.task.is_linear)
        default_size = default_size or batch_range.ends[0]
    size = run.optimizer.batch_size or default_size or run.budget_batch
    if not size:
        raise InputError(f"steps counts batches, and {run.optimizer.name} has none: give its budget in passes")
    return int(size)


def _check_search(search: SearchSpec, run: RunSpec) -> None:
    """Raise InputError if the search's criterion, target or pruner does not fit the run."""
    if search.criterion == "two_stage" and not run.engine_kind.reads_task_data:
        raise InputError(
            "search.criterion=two_stage chooses a λ, which a training loop does not have: use validation_accuracy"
        )
    if search.criterion == "passes_to_target" and search.target is None:
        raise InputError(f"search.criterion=passes_to_target needs search.target={search.target_measure.upper()}")
    if search.target_measure in ACCURACIES and not 0 <= (search.target or 0) <= 1:
        raise InputError(f"search.target={search.target:g} is not an accuracy; write a share from 0 to 1")
    # With task.l2=null the L2 penalty λ is searched, and a lower λ would lower the objective by itself.
    if run.task.l2 is None:
        if not search.uses_validation:
            raise InputError(
                "task.l2=null searches λ, which needs search.criterion=validation_accuracy or validation_loss"
            )
        if search.pruner != "none" and search.tuned_curve == "objective":
            raise InputError("objectives at different λ cannot be compared for pruning; use search.pruner=none")
    check_metric_is_comparable(run.task_space, search.tuned_curve, search.leaves_at_default)
    if run.steps and _searches_batch_size(run.optimizer, search):
        raise InputError(
            f"steps counts batches of one size, and {run.optimizer.name} searches that size: "
            "pin optimizer.batch_size, or give the budget in passes"
        )


def _check_metrics(search: SearchSpec, run: RunSpec, judge_by: str | None) -> None:
    """Raise InputError if the run cannot have the search's metrics, or if their direction is unknown or wrong."""
    name = search.metric_name
    if run.engine_kind.reads_task_data:
        check_is_built_in("search.target_measure", search.target_measure, TUNABLE_METRICS)
        check_is_built_in("search.metric", name, TUNABLE_METRICS)
        check_is_built_in("judge_by", judge_by or name, JUDGEABLE_METRICS)
        if search.goal.direction != known_direction(name):
            raise InputError(f"search.direction={search.direction} would select the worst {name}; leave it out")
    if not (search.direction or known_direction(name)):
        raise InputError(f"is a higher or a lower {name} better? Add search.direction=maximize or minimize")
    if not search.goal.direction_of(search.target_measure):
        raise InputError(
            f"it is not known whether a higher or a lower {search.target_measure} is better, so it can be "
            "search.target_measure only if it is also tuned on"
        )
    if judge_by == "passes_to_target" and search.target is None:
        raise InputError(f"judge_by=passes_to_target needs search.target={search.target_measure.upper()}")
    if search.reduce == "best" and search.criterion in ("auc", "passes_to_target", "two_stage"):
        raise InputError("search.reduce=best needs a metric that is read at one point, and this one spans the run")


def _searches_batch_size(optimizer: OptimizerSpec, search: SearchSpec) -> bool:
    """Return whether the batch size varies between this optimizer's trials."""
    if optimizer.batch_size or search.leaves_at_default("batch_size"):
        return False
    batch_range = optimizer.space.get("batch_size")
    return batch_range is not None and _has_several_values(batch_range)


def _has_several_values(search_range: Range) -> bool:
    return len(set(search_range.ends)) > 1

"""The `optimizer.method` section of a config, and the parts that it names."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, PositiveInt

from pipeline.methods.estimators import ESTIMATORS, Estimator
from pipeline.methods.samplings import SAMPLINGS, Sampling
from pipeline.methods.schedules import SCHEDULES, Schedule
from pipeline.methods.snapshots import SNAPSHOT_RULES, SnapshotRule
from pipeline.methods.solvers import SOLVERS, Solver, solver_named
from pipeline.methods.step_rules import STEP_RULES, StepRule
from tasks.options.checking import checked_dataclass
from tasks.parts import one_of


def _check_solver_name(name: str) -> str:
    """Return `name` if it is a built-in solver or a dotted path, and raise ValueError otherwise."""
    if name not in SOLVERS and "." not in name:
        built_in = sorted(SOLVERS.keys() - {"loop"})  # "loop" is set automatically for a user's training loop
        raise ValueError(f"should be {' or '.join(built_in)}, or your own function as FILE.FUNCTION")
    return name


@checked_dataclass
class Method:
    """An optimization algorithm without its hyperparameters: the names of its parts, and their fixed options."""

    gradient: Annotated[str, one_of(ESTIMATORS)] = "minibatch"
    step: Annotated[str, one_of(STEP_RULES)] = "polynomial"
    schedule: Annotated[str, one_of(SCHEDULES)] | None = None  # None: the step rule's `usual_schedule`
    snapshot: Annotated[str, one_of(SNAPSHOT_RULES)] = "last"
    tail_length: PositiveInt | None = None  # m₀, the iterates that the snapshot rule reads; None: ⌈m^(2/3)⌉
    output: Literal["last", "random"] = "last"  # which iterate is the run's result
    sampling: Annotated[str, one_of(SAMPLINGS)] = "uniform"
    torch_class: str | None = None  # dotted path of a torch.optim.Optimizer
    warmup: Annotated[float, Field(ge=0, le=1)] = 0.0  # the share of the steps over which their length rises
    sgd_passes: Annotated[float, Field(ge=0, le=1e6)] = 0.0  # passes of plain SGD before the first snapshot
    # A method that runs its own loop. It replaces all other keys but `sampling`.
    solver: Annotated[str, AfterValidator(_check_solver_name)] | None = None
    # In place of `torch_class`: the dotted path of a function of the model, `lr` and the other hyperparameters.
    torch_factory: str | None = None
    create_graph: bool = False  # whether that optimizer differentiates the gradients, for Hessian products
    clip_norm: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None  # the largest norm of g, λx included
    steps_argument: str | None = None  # the torch optimizer's argument that is given the run's number of steps

    @property
    def torch_source(self) -> str | None:
        """The dotted path of the class or function that makes the torch optimizer, if there is one."""
        return self.torch_factory or self.torch_class

    @property
    def outside_code(self) -> list[str]:
        """The dotted paths that running the method would import and call, except torch's optimizers."""
        paths = [self.torch_source, None if self.solver in SOLVERS else self.solver]
        return [path for path in paths if path and not re.fullmatch(r"torch\.optim\.[A-Z]\w*", path)]

    @property
    def resolved_solver(self) -> Solver | None:
        """The solver that `solver` names, which runs its own loop as L-BFGS does, or None if the method has none."""
        return solver_named(self.solver) if self.solver else None

    @property
    def update_rule(self) -> Solver | StepRule:
        """The part that moves x and declares the method's extra hyperparameters: its solver or step rule."""
        return self.resolved_solver or self.step_rule

    @property
    def draws_rows(self) -> bool:
        """Whether the method samples batches of rows, and does not only use full gradients."""
        return (self.resolved_solver or self.estimator).draws_rows

    @property
    def way_of_sampling(self) -> Sampling:
        return SAMPLINGS[self.sampling]

    @property
    def estimator(self) -> Estimator:
        return ESTIMATORS[self.gradient]

    @property
    def step_rule(self) -> StepRule:
        return STEP_RULES[self.step]

    @property
    def step_schedule(self) -> Schedule:
        """The schedule that the method names, or else its step rule's default."""
        return SCHEDULES[self.schedule or self.step_rule.usual_schedule]

    @property
    def snapshot_rule(self) -> SnapshotRule:
        return SNAPSHOT_RULES[self.snapshot]

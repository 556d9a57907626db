"""A method as its config names it, and the parts behind those names."""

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


def _names_a_solver(name: str) -> str:
    if name not in SOLVERS and "." not in name:
        shipped = sorted(SOLVERS.keys() - {"loop"})  # a task's loop sets that itself
        raise ValueError(f"should be {' or '.join(shipped)}, or your own function as FILE.FUNCTION")
    return name


@checked_dataclass
class Method:
    gradient: Annotated[str, one_of(ESTIMATORS)] = "minibatch"
    step: Annotated[str, one_of(STEP_RULES)] = "polynomial"
    schedule: Annotated[str, one_of(SCHEDULES)] | None = None  # None is the step rule's usual one
    snapshot: Annotated[str, one_of(SNAPSHOT_RULES)] = "last"
    tail_length: PositiveInt | None = None  # m₀; None is ⌈m^(2/3)⌉
    output: Literal["last", "random"] = "last"
    sampling: Annotated[str, one_of(SAMPLINGS)] = "uniform"
    torch_class: str | None = None  # dotted path of a torch.optim.Optimizer
    warmup: Annotated[float, Field(ge=0, le=1)] = 0.0  # the share of the steps over which their length rises
    sgd_passes: Annotated[float, Field(ge=0, le=1e6)] = 0.0  # before the first snapshot
    solver: Annotated[str, AfterValidator(_names_a_solver)] | None = None  # in place of all keys but `sampling`
    torch_factory: str | None = None  # in place of `torch_class`: a function of the model, `lr` and the settings
    create_graph: bool = False  # whether that optimizer differentiates the gradients, for Hessian products
    clip_norm: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None  # of the whole estimate, with λx
    steps_argument: str | None = None  # the torch optimizer's argument that is given the run's number of steps

    @property
    def torch_source(self) -> str | None:
        return self.torch_factory or self.torch_class

    @property
    def outside_code(self) -> list[str]:
        """The dotted paths that running it would import and call, but for torch's own optimizers."""
        paths = [self.torch_source, None if self.solver in SOLVERS else self.solver]
        return [path for path in paths if path and not re.fullmatch(r"torch\.optim\.[A-Z]\w*", path)]

    @property
    def own_loop(self) -> Solver | None:
        return solver_named(self.solver) if self.solver else None

    @property
    def update_rule(self) -> Solver | StepRule:
        """The part that moves x, and has the method's own settings."""
        return self.own_loop or self.step_rule

    @property
    def draws_rows(self) -> bool:
        return (self.own_loop or self.estimator).draws_rows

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
        return SCHEDULES[self.schedule or self.step_rule.usual_schedule]

    @property
    def snapshot_rule(self) -> SnapshotRule:
        return SNAPSHOT_RULES[self.snapshot]

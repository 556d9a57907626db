"""A method as its config names it, and the parts behind those names."""

from typing import Annotated, Literal

from pydantic import PositiveInt

from pipeline.methods.estimators import ESTIMATORS, Estimator
from pipeline.methods.schedules import SCHEDULES, Schedule
from pipeline.methods.snapshots import SNAPSHOT_RULES, SnapshotRule
from pipeline.methods.step_rules import STEP_RULES, StepRule
from tasks.options.checking import checked_dataclass
from tasks.parts import one_of


@checked_dataclass
class Method:
    gradient: Annotated[str, one_of(ESTIMATORS)] = "minibatch"
    step: Annotated[str, one_of(STEP_RULES)] = "polynomial"
    schedule: Annotated[str, one_of(SCHEDULES)] | None = None  # None is the step rule's usual one
    snapshot: Annotated[str, one_of(SNAPSHOT_RULES)] = "last"
    tail_length: PositiveInt | None = None  # m₀; None is ⌈m^(2/3)⌉
    output: Literal["last", "random"] = "last"
    sampling: Literal["uniform", "smoothness"] = "uniform"
    torch_class: str | None = None  # dotted path of a torch.optim.Optimizer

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

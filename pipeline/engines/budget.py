"""A run's budget of gradient evaluations, and the points at which the run is evaluated."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tasks.messages import counted

AXES = ("passes", "steps")  # the curves of a trajectory that hold the positions of its evaluation points
_MAX_PLOTTED_POINTS = 501


@dataclass(frozen=True)
class Budget:
    """The work that a run may do, and the evaluation points at which its metrics are computed.

    Work is counted in gradient evaluations, where one evaluation is the gradient of one training row. The user gives
    a budget in passes over the data, or in steps of a fixed batch size. Evaluation points are numbered from 0, which is
    the start of the run.

    A user's training loop decides its own length, so its budget only lists the steps that the loop reported.
    """

    rows: int  # the number of training rows, which is the gradient evaluations in one pass
    evaluations: int  # the gradient evaluations of the whole run
    batch_size: int | None = None  # the evaluations in one step, if the budget was given in steps
    # how many evenly spaced points follow the start; None: one after each pass, and one at the end
    points: int | None = None
    explicit_points: tuple[int, ...] = ()  # evaluation points, in gradient evaluations, that override `points`
    is_reported: bool = False  # whether it only lists the steps that runs reported, as no engine enforces it

    @classmethod
    def from_reported_steps(cls, steps: Iterable[float]) -> "Budget":
        """Return the budget of a user's loop, from the steps that its runs reported.

        If there are very many steps, only enough of them are kept to plot a curve.
        """
        reported = sorted({0, *map(int, steps)})
        kept_indices = np.unique(np.linspace(0, len(reported) - 1, _MAX_PLOTTED_POINTS).round().astype(int))
        kept_steps = tuple(reported[index] for index in kept_indices)
        return cls(rows=1, evaluations=kept_steps[-1], batch_size=1, explicit_points=kept_steps, is_reported=True)

    @classmethod
    def in_passes(cls, rows: int, passes: float) -> "Budget":
        """Return a budget of `passes` passes over `rows` rows, rounded down to whole single-row gradients."""
        # Round before the floor, since 0.29 × 100 is a little under 29 in binary.
        return cls(rows=rows, evaluations=math.floor(round(passes * rows, 6)))

    @property
    def passes(self) -> float:
        """The budget in passes over the data, as an int if it is a whole number."""
        return self.evaluations / self.rows if self.evaluations % self.rows else self.evaluations // self.rows

    @property
    def unit(self) -> str:
        """The unit in which the budget was given, and which reports therefore use: "step" or "pass"."""
        return "step" if self.batch_size else "pass"

    @property
    def axis(self) -> str:
        """The name of the curve that holds positions in this budget's unit: "steps" or "passes"."""
        return "steps" if self.batch_size else "passes"

    @functools.cached_property
    def evaluation_points(self) -> Sequence[int]:
        """For each moment at which metrics are computed, the single-row gradients spent, from 0 to the whole budget."""
        if self.explicit_points:
            return self.explicit_points
        if not self.points:
            return (*range(0, self.evaluations, self.rows), self.evaluations)
        step_cost = self.batch_size or 1
        steps = self.evaluations // step_cost
        return tuple(steps * point // self.points * step_cost for point in range(self.points + 1))

    @property
    def last_point(self) -> int:
        """The index of the last evaluation point, which is where the budget ends."""
        return len(self.evaluation_points) - 1

    @functools.cached_property
    def axes(self) -> dict[str, np.ndarray]:
        """The evaluation points' positions in passes, and in steps if that is the unit, to add to a run's curves.

        An evaluation point is a moment at which the run's metrics are computed. The dict is empty in the usual case,
        where point p lies at the end of pass p.
        """
        spent = np.array(self.evaluation_points)
        if self.batch_size:
            return {"passes": spent / self.rows, "steps": (spent // self.batch_size).astype(float)}
        if np.array_equal(spent, np.arange(len(spent)) * self.rows):
            return {}
        return {"passes": spent / self.rows}

    @property
    def positions(self) -> np.ndarray:
        """The position of each evaluation point, in the budget's unit."""
        return self.axes.get(self.axis, np.arange(float(len(self.evaluation_points))))

    @property
    def metric_unit(self) -> str:
        """The unit of the `step` under which metrics are logged to MLflow.

        MLflow's steps are integers. If metrics may be computed partway through a pass, the unit is therefore
        "evaluation", which is the gradient of one row. Otherwise it is the budget's own unit.
        """
        has_explicit_points = self.explicit_points and not self.is_reported
        if has_explicit_points or (self.positions % 1).any():
            return "evaluation"
        return self.unit

    @functools.cached_property
    def metric_steps(self) -> list[int]:
        """The MLflow `step` of each evaluation point, in `metric_unit`."""
        return list(self.evaluation_points) if self.metric_unit == "evaluation" else self.positions.astype(int).tolist()

    def __str__(self) -> str:
        """Describe the budget for messages, such as "30 passes"."""
        amount = self.positions[-1]
        if self.is_reported and not amount:
            return "the loop's own budget"
        return f"{amount:.3g} passes" if amount % 1 else counted(int(amount), self.unit)

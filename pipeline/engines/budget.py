"""How much work a run gets, and at which points it is measured."""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tasks.messages import counted

AXES = ("passes", "steps")  # the curves that say where a trajectory's points lie
_MOST_DRAWN = 501


@dataclass(frozen=True)
class Budget:
    rows: int  # the gradient evaluations in a pass
    evaluations: int
    batch_size: int | None = None  # of a budget in steps
    points: int | None = None  # evenly spaced, after the start; None: one a pass, and one at the end
    given_marks: tuple[int, ...] = ()
    is_own: bool = False  # a loop's, of which only the steps that it reports are known

    @classmethod
    def of_loop(cls, steps: Iterable[float]) -> "Budget":
        """From the steps that its runs reported. Of very many, enough are kept to draw a curve."""
        known = sorted({0, *map(int, steps)})
        marks = tuple(known[at] for at in np.unique(np.linspace(0, len(known) - 1, _MOST_DRAWN).round().astype(int)))
        return cls(1, marks[-1], batch_size=1, given_marks=marks, is_own=True)

    @classmethod
    def in_passes(cls, rows: int, passes: float) -> "Budget":
        """The work that fits. 0.29 × 100 is a little under 29 in binary."""
        return cls(rows, math.floor(round(passes * rows, 6)))

    @property
    def passes(self) -> float:
        return self.evaluations / self.rows if self.evaluations % self.rows else self.evaluations // self.rows

    @property
    def unit(self) -> str:
        """In which it was given, and so in which reports speak."""
        return "step" if self.batch_size else "pass"

    @property
    def axis(self) -> str:
        return "steps" if self.batch_size else "passes"

    @functools.cached_property
    def marks(self) -> Sequence[int]:
        """The evaluations after which a run is measured, from 0 to all."""
        if self.given_marks:
            return self.given_marks
        if not self.points:
            return (*range(0, self.evaluations, self.rows), self.evaluations)
        size = self.batch_size or 1
        return tuple(self.evaluations // size * point // self.points * size for point in range(self.points + 1))

    @property
    def last_point(self) -> int:
        return len(self.marks) - 1

    @functools.cached_property
    def axes(self) -> dict[str, np.ndarray]:
        """None are needed where point p is pass p."""
        marks = np.array(self.marks)
        if self.batch_size:
            return {"passes": marks / self.rows, "steps": (marks // self.batch_size).astype(float)}
        return {} if np.array_equal(marks, np.arange(len(marks)) * self.rows) else {"passes": marks / self.rows}

    @property
    def positions(self) -> np.ndarray:
        """Of the points, in its unit."""
        return self.axes.get(self.axis, np.arange(float(len(self.marks))))

    @property
    def metric_unit(self) -> str:
        """MLflow's steps are whole numbers."""
        return "evaluation" if (self.given_marks and not self.is_own) or (self.positions % 1).any() else self.unit

    @functools.cached_property
    def metric_steps(self) -> list[int]:
        return list(self.marks) if self.metric_unit == "evaluation" else self.positions.astype(int).tolist()

    def __str__(self) -> str:
        amount = self.positions[-1]
        if self.is_own and not amount:
            return "the loop's own budget"
        return f"{amount:.3g} passes" if amount % 1 else counted(int(amount), self.unit)

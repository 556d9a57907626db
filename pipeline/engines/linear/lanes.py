"""The assignment of trials to SIMD lanes."""

from dataclasses import dataclass

import numpy as np

from tasks.problem import Problem

WIDTHS = (1, 8, 16, 32)  # the numbers of lanes in a bundle; kernels are compiled for each on first use


@dataclass(frozen=True)
class LaneLayout:
    """The use of a bundle's lanes: one for each trial, or in a multiclass model, one for each class of one trial."""

    trials: int
    scores: int  # the model's outputs for one row: 1, or the number of classes

    @classmethod
    def for_problem(cls, problem: Problem, trials: int) -> "LaneLayout":
        """Return the layout for this many trials on the problem."""
        return cls(trials, problem.scores_per_row)

    @property
    def used(self) -> int:
        """The number of SIMD lanes in use, which is one for each score of each trial.

        A lane is one position of a SIMD vector, and holds one trial, or one class of a multiclass trial.
        """
        return self.trials * self.scores

    @property
    def width(self) -> int:
        """The number of lanes in a vector: 1, or the power of two from 8 up that holds the used lanes."""
        return 1 if self.used == 1 else max(WIDTHS[1], 1 << (self.used - 1).bit_length())

    def by_lane(self, by_trial: np.ndarray) -> np.ndarray:
        """Convert an array [..., trial] to [..., used lane], by repeating a trial's value for each of its classes."""
        return np.repeat(by_trial, self.scores, axis=-1)

    def sum_per_trial(self, by_lane: np.ndarray) -> np.ndarray:
        """Return for each trial the sum over its SIMD lanes, of which a multiclass trial has one for each class."""
        if self.scores == 1:
            return by_lane[: self.used]
        return by_lane[: self.used].reshape(self.trials, self.scores).sum(axis=1)

    def to_flat_weights(self, weights: np.ndarray) -> np.ndarray:
        """Return a copy of weights [feature, lane] as [trial, parameter]."""
        by_trial = weights[:, : self.used].reshape(len(weights), self.trials, self.scores)
        return by_trial.transpose(1, 0, 2).copy().reshape(self.trials, -1)

    def from_flat_weights(self, flat: np.ndarray) -> np.ndarray:
        """Convert weights [trial, parameter] to [feature, used lane]."""
        return flat.reshape(self.trials, -1, self.scores).transpose(1, 0, 2).reshape(-1, self.used)

"""What the lanes of a bundle hold."""

from dataclasses import dataclass

import numpy as np

from tasks.problem import Problem

WIDTHS = (1, 8, 16, 32)  # each is compiled on first use


@dataclass(frozen=True)
class LaneLayout:
    """A trial in each lane, or with a score for each class, the classes of a single trial."""

    trials: int
    scores: int  # of a row

    @classmethod
    def of(cls, problem: Problem, trials: int) -> "LaneLayout":
        return cls(trials, problem.scores_per_row)

    @property
    def used(self) -> int:
        return self.trials * self.scores

    @property
    def width(self) -> int:
        return 1 if self.used == 1 else max(WIDTHS[1], 1 << (self.used - 1).bit_length())

    def by_lane(self, by_trial: np.ndarray) -> np.ndarray:
        """From [..., trial]."""
        return np.repeat(by_trial, self.scores, axis=-1)

    def summed(self, by_lane: np.ndarray) -> np.ndarray:
        """For each trial."""
        if self.scores == 1:
            return by_lane[: self.used]
        return by_lane[: self.used].reshape(self.trials, self.scores).sum(axis=1)

    def flattened(self, weights: np.ndarray) -> np.ndarray:
        """[trial, parameter] from [feature, lane], as a copy."""
        by_trial = weights[:, : self.used].reshape(len(weights), self.trials, self.scores)
        return by_trial.transpose(1, 0, 2).copy().reshape(self.trials, -1)

    def unflattened(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(self.trials, -1, self.scores).transpose(1, 0, 2).reshape(-1, self.used)

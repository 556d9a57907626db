"""What a study's report is made of: the study, its context, and the numbers that its text and figures share."""

import functools
import itertools
from dataclasses import dataclass
from typing import get_args

import numpy as np

from pipeline.analysis import metrics
from pipeline.analysis.gaps import CEILING
from pipeline.analysis.importance import Importances
from pipeline.analysis.metrics import Metric
from pipeline.analysis.outcomes import RunResult, Study, Tuning
from pipeline.engines.jobs import RunState
from pipeline.engines.metric_names import Goal, is_test_metric
from pipeline.report.wording import MISSING, format_range
from tasks.messages import counted

MOST_CURVES = 300  # that are drawn; a longer study shows an even sample
_TRIALS_PER_GOOD_TRIAL = 10  # the best tenth of the trials are the good ones
_LEAST_GOOD_TRIALS = 3


@dataclass(frozen=True, eq=False)
class StudyFindings:
    """A finished study, with all that its report needs to know."""

    tuning: Tuning
    task: str  # its name, which is the user's text
    description: tuple[str, ...]  # sentences on the data, the objective and the training
    goal: Goal  # the curve that was tuned for
    score: Metric  # what ranks the trials
    curve: Metric  # the final value of the curve that is drawn for each trial
    importances: Importances  # for `score`
    budget_axis: str  # "passes" or "steps"
    planned_trials: int  # more than the study has, if a time limit ended it
    # The override that adds trials, or "" if the whole space has been searched.
    more_trials: str
    largest_class_share: float | None = None
    warning: str | None = None  # what a user must know before trusting the result
    train_command: str = ""  # it trains with the selected hyperparameters; empty from Python

    @property
    def study(self) -> Study:
        return self.tuning.study

    @functools.cached_property
    def scores(self) -> np.ndarray:
        """Each trial's score, or NaN if it did not complete."""
        is_complete = [trial.trajectory.state == "complete" for trial in self.study.trials]
        return np.where(is_complete, self.score.values(self.study.trials), np.nan)

    @functools.cached_property
    def best_so_far(self) -> np.ndarray:
        """The best score up to each trial, or NaN before the first that completed."""
        return self.score.sign * np.fmin.accumulate(self.score.sign * self.scores)

    @functools.cached_property
    def fresh_scores(self) -> np.ndarray:
        """The score of the selected hyperparameters on each fresh seed, or the worst value for an unsuccessful run."""
        return self.score.values(self.tuning.reruns)

    @functools.cached_property
    def main_pair(self) -> tuple[str, str] | None:
        """The two most important hyperparameters that were active together, or None if there are no such two."""
        for pair in itertools.combinations(self.importances.shares or self.study.searched, 2):
            if any(trial.params.keys() >= set(pair) for trial in self.study.trials):
                return pair
        return None

    @functools.cached_property
    def fresh_metrics(self) -> list[Metric]:
        """The score, and the other main metrics and the test metrics that the runs on fresh seeds have."""
        runs = [run for run in self.tuning.reruns if not run.trajectory.is_unsuccessful]
        if not runs:
            return [self.score]
        test_names = filter(is_test_metric, runs[0].trajectory.last_values())
        others = metrics.summary_metrics(self.goal, runs[0])
        others += [metrics.named_metric(name, self.goal) for name in test_names]
        return [self.score, *(other for other in others if other != self.score and metrics.is_measured(other, runs))]

    @property
    def has_more_curves_than_drawn(self) -> bool:
        return len(self.study.trials) > MOST_CURVES

    @property
    def has_shared_times(self) -> bool:
        """Whether different trials ran side by side, and so have one time."""
        timed = [trial for trial in self.study.trials if trial.trajectory.timing]
        return len({trial.trajectory.timing for trial in timed}) < len({repr(trial.params) for trial in timed})

    @property
    def good_trials(self) -> list[RunResult]:
        """The best tenth of the trials."""
        count = max(len(self.study.trials) // _TRIALS_PER_GOOD_TRIAL, _LEAST_GOOD_TRIALS)
        return [self.study.trials[number] for number in self.study.ranking[:count]]

    def range_among_good_trials(self, param: str) -> str:
        """Return the values that a hyperparameter has in the `good_trials`."""
        return format_range((trial.params for trial in self.good_trials), param)

    def format_score(self, value: float) -> str:
        """Return a score with enough digits to tell the good trials and the fresh seeds apart."""
        if not np.isfinite(value):
            return MISSING
        return f"{value:.2%}" if self.score.unit == "accuracy" else f"{value:.{self._digits}g}"

    @functools.cached_property
    def _digits(self) -> int:
        values = np.append(self.score.values(self.good_trials), self.fresh_scores)
        values = values[np.abs(values) < CEILING]
        if not len(values) or not np.ptp(values):
            return 6
        return int(np.clip(np.ceil(np.log10(np.abs(values).max() / np.ptp(values))) + 2, 4, 10))


def count_states(study: Study) -> str:
    """Return a line such as "48 trials: 40 complete, 8 diverged"."""
    states = [trial.trajectory.state for trial in study.trials]
    counts = ", ".join(f"{states.count(state)} {state}" for state in get_args(RunState) if state in states)
    return f"{counted(len(states), 'trial')}: {counts}"

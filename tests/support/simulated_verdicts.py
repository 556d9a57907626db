"""Verdicts on simulated scores, where the truth is known, for measuring error rates.

Each function in `ERRORS` simulates one verdict, with scores from `draw(rng, size)`, and returns whether it was wrong.
"""

import numpy as np

from pipeline.analysis.pairs import (
    Rules,
    decide_pairs,
    interim_schedule,
    next_interim_analysis,
    unbeaten_first,
    undecided_against,
)
from pipeline.analysis.pooling import decide_across

LEVEL = 0.05
FIRST_TUNINGS = 6  # at the first interim analysis
MOST_TUNINGS = 24
TASKS = 3
MARGIN = 64.0  # far beyond the noise, so that only one side of the equivalence test is in doubt
SHAPES = {
    "skew": lambda rng, size: rng.lognormal(size=size),
    "ties": lambda rng, size: rng.binomial(3, 0.3, size).astype(float),
    "diverged": lambda rng, size: np.where(rng.random(size) < 0.2, np.inf, rng.normal(size=size)),
}


def tuned_on(scores, margin=None, most=MOST_TUNINGS, level=LEVEL, first=FIRST_TUNINGS):
    """Simulate `tunings=auto`, and return the decisions of all interim analyses and each optimizer's tunings."""
    schedule = interim_schedule(first, most)
    counts = dict.fromkeys(scores, 0)
    history = []
    count = first
    to_tune = list(scores)
    while to_tune:
        counts |= dict.fromkeys(to_tune, count)
        analyses = schedule[: schedule.index(max(counts.values())) + 1]
        seen = {name: scores[name][: counts[name]] for name in scores}
        ranked = sorted(seen, key=lambda name: np.sort(seen[name])[(counts[name] - 1) // 2])
        decisions = decide_pairs({name: seen[name] for name in ranked}, Rules(level, margin=margin, analyses=analyses))
        history += decisions
        outcomes = {(decision.first, decision.second): decision.outcome for decision in decisions}
        undecided = undecided_against(unbeaten_first(ranked, decisions)[0], outcomes)
        count, to_tune = next_interim_analysis({name: counts[name] for name in undecided}, schedule)
    return history, counts


def false_winner(rng, draw, optimizers):
    """Return whether one of some equal optimizers won at any interim analysis. The first is the default comparison."""
    history, _ = tuned_on({str(name): draw(rng, MOST_TUNINGS) for name in range(optimizers)})
    return any(decision.outcome == "better" for decision in history)


def false_winner_among_the_best(rng, draw, optimizers):
    """Return whether one of some equal optimizers won, when one more is far behind and so leaves them more level."""
    scores = {str(name): draw(rng, MOST_TUNINGS) for name in range(optimizers)}
    scores["behind"] = draw(rng, MOST_TUNINGS) + MARGIN
    history, _ = tuned_on(scores)
    return any(decision.outcome == "better" and decision.second != "behind" for decision in history)


def false_equivalence(rng, draw, optimizers):
    """Return whether two optimizers that differ by exactly the margin, an odd and an even one, were equivalent."""
    scores = {str(name): draw(rng, MOST_TUNINGS) + MARGIN * (name % 2) for name in range(optimizers)}
    history, _ = tuned_on(scores, MARGIN)
    equivalent = [decision for decision in history if decision.outcome == "equivalent"]
    return any(int(decision.first) % 2 != int(decision.second) % 2 for decision in equivalent)


def false_winner_across_tasks(rng, draw, optimizers):
    """Return whether one of some equal optimizers won across independent tasks of different scales."""
    tasks = [{str(name): 10**task * draw(rng, FIRST_TUNINGS) for name in range(optimizers)} for task in range(TASKS)]
    return any(pair.outcome == "better" for pair in decide_across(tasks, LEVEL))


def false_winner_across_like_tasks(rng, draw, optimizers):
    """Return whether one of some equal optimizers won across tasks on which half of the tunings score the same."""
    tasks = [{} for _ in range(TASKS)]
    for name in range(optimizers):
        shared = np.where(rng.random(FIRST_TUNINGS) < 0.5, draw(rng, FIRST_TUNINGS), np.nan)
        for task in tasks:
            task[str(name)] = np.where(np.isnan(shared), draw(rng, FIRST_TUNINGS), shared)
    return any(pair.outcome == "better" for pair in decide_across(tasks, LEVEL))


ERRORS = (
    false_winner,
    false_winner_among_the_best,
    false_equivalence,
    false_winner_across_tasks,
    false_winner_across_like_tasks,
)


def rate(error, shape, optimizers, verdicts):
    """Return the share of `verdicts` simulated verdicts that make this error, on scores of this shape."""
    rng = np.random.default_rng([ERRORS.index(error), list(SHAPES).index(shape), optimizers])
    return np.mean([error(rng, SHAPES[shape], optimizers) for _ in range(verdicts)])

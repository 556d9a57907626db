"""The judge on drawn scores, where the truth is known. Each function says whether one verdict was wrong."""

import numpy as np

from pipeline.analysis.pairs import Rules, decide, in_the_running, looks_up_to, next_look, unbeaten_first
from pipeline.analysis.pooling import decide_across

LEVEL, FIRST_LOOK, MOST, TASKS = 0.05, 6, 24, 3
MARGIN = 64.0  # far beyond the noise, so that only one side of the equivalence test is in doubt
SHAPES = {
    "skew": lambda rng, size: rng.lognormal(size=size),
    "ties": lambda rng, size: rng.binomial(3, 0.3, size).astype(float),
    "diverged": lambda rng, size: np.where(rng.random(size) < 0.2, np.inf, rng.normal(size=size)),
}


def tuned_on(scores, margin=None, most=MOST):
    """What `tunings=auto` does. Returns the decisions of every look, and how many tunings each optimizer got."""
    looks, counts, history = looks_up_to(FIRST_LOOK, most), dict.fromkeys(scores, 0), []
    count, running = FIRST_LOOK, list(scores)
    while running:
        counts |= dict.fromkeys(running, count)
        taken = looks.index(max(counts.values())) + 1
        seen = {name: scores[name][: counts[name]] for name in scores}
        ranked = sorted(seen, key=lambda name: np.sort(seen[name])[(counts[name] - 1) // 2])
        decisions = decide({name: seen[name] for name in ranked}, Rules(LEVEL, 0.0, margin, looks[:taken]))
        history += decisions
        outcomes = {(each.first, each.second): each.outcome for each in decisions}
        left = in_the_running(unbeaten_first(ranked, decisions)[0], outcomes)
        count, running = next_look({name: counts[name] for name in left}, looks)
    return history, counts


def false_winner(rng, draw, optimizers):
    """At any look, so that the default comparison, which is the first, counts too."""
    history, _ = tuned_on({str(name): draw(rng, MOST) for name in range(optimizers)})
    return any(each.outcome == "better" for each in history)


def false_winner_among_the_best(rng, draw, optimizers):
    """One more optimizer is far behind, which leaves the equal ones more of the level."""
    scores = {str(name): draw(rng, MOST) for name in range(optimizers)} | {"behind": draw(rng, MOST) + MARGIN}
    return any(each.outcome == "better" and each.second != "behind" for each in tuned_on(scores)[0])


def false_equivalence(rng, draw, optimizers):
    """Every other optimizer is worse by exactly the margin."""
    history, _ = tuned_on({str(name): draw(rng, MOST) + MARGIN * (name % 2) for name in range(optimizers)}, MARGIN)
    return any(each.outcome == "equivalent" and (int(each.first) - int(each.second)) % 2 for each in history)


def false_winner_across_tasks(rng, draw, optimizers):
    tasks = [{str(name): 10**task * draw(rng, FIRST_LOOK) for name in range(optimizers)} for task in range(TASKS)]
    return any(pair.outcome == "better" for pair in decide_across(tasks, LEVEL))


def false_winner_across_like_tasks(rng, draw, optimizers):
    """Half of the tunings have the same luck on every task."""
    tasks = [{} for _ in range(TASKS)]
    for name in range(optimizers):
        shared = np.where(rng.random(FIRST_LOOK) < 0.5, draw(rng, FIRST_LOOK), np.nan)
        for task in tasks:
            task[str(name)] = np.where(np.isnan(shared), draw(rng, FIRST_LOOK), shared)
    return any(pair.outcome == "better" for pair in decide_across(tasks, LEVEL))


ERRORS = (
    false_winner,
    false_winner_among_the_best,
    false_equivalence,
    false_winner_across_tasks,
    false_winner_across_like_tasks,
)


def rate(error, shape, optimizers, verdicts):
    rng = np.random.default_rng([ERRORS.index(error), list(SHAPES).index(shape), optimizers])
    return np.mean([error(rng, SHAPES[shape], optimizers) for _ in range(verdicts)])

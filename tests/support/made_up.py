"""Comparisons with made-up curves, so that the right answer is known."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from pipeline.analysis import judging
from pipeline.analysis.outcomes import Comparison, Contestant, RunResult, Selection, Study, Tuning
from pipeline.engines.budget import Budget
from pipeline.engines.jobs import Trajectory
from pipeline.report.statement import state

PASSES = 20
HOSTILE = "<b>=1+1'"


def run(final, seed=0, arrival=PASSES, accuracy=0.9, **params):
    """Falls from 1 to `final` in `arrival` passes and stays there. With None it diverges."""
    params = {"alpha": 0.1, "beta": 0.5, "l2": 1e-4} | params
    passes = np.arange(PASSES + 1.0)
    left = np.maximum(1 - passes / arrival, 0) ** 4
    objective = np.array([1.0, 1e3, 1e300]) if final is None else final + (1 - final) * left
    curves = {"objective": objective, "grad_norm_sq": left, "seconds": passes / 100}
    if accuracy is not None:
        curves["test_accuracy"] = accuracy - 0.4 * left
    curves = {name: curve[: len(objective)] for name, curve in curves.items()}
    return RunResult(params, seed, Trajectory("diverged" if final is None else "complete", curves))


def contestant(finals, trials=8, **options):
    """Reruns that end on `finals`, and a study whose last trial diverged. Without finals, all trials did."""
    reruns = tuple(run(final, seed, **options) for seed, final in enumerate(finals))
    ends = [0.6 + 0.3 * np.sin(number) if reruns else None for number in range(trials - 1)] + [None]
    tried = tuple(
        run(end, **options | {"alpha": 10 ** (4 * number / trials - 3), "beta": number / trials})
        for number, end in enumerate(ends)
    )
    ranking = tuple(sorted((n for n, end in enumerate(ends) if end is not None), key=ends.__getitem__))
    study = Study("key", "", ("alpha", "beta"), tried, ranking, tried[ranking[0]] if ranking else None)
    if ranking:
        study = replace(study, selection=Selection(ranking[0], reruns[0], ()))
    tuning = Tuning(0, study, reruns)
    return Contestant((tuning,), tuning, reruns)


def tuned(*finals_by_tuning, **options):
    """A contestant with several tunings, of which the first is chosen. A number stands for three equal runs."""
    each = [contestant(finals if isinstance(finals, list) else [finals] * 3, **options) for finals in finals_by_tuning]
    return replace(each[0], tunings=tuple(one.chosen for one in each))


def on_edge(entry, edge):
    study = replace(entry.study, selection=replace(entry.study.selection, edges=(edge,)))
    tuning = replace(entry.chosen, study=study)
    return replace(entry, tunings=(tuning,), chosen=tuning)


def comparison(contestants, **changes):
    """`contestants` maps a name to a Contestant or to its final objectives."""
    entries = {
        name: entry if isinstance(entry, Contestant) else contestant(entry) for name, entry in contestants.items()
    }
    plain = Comparison(
        "toy", "made-up curves", "no loss", (), Budget(1, PASSES), "real", "objective", None, 0.05, 1e-9, entries
    )
    return replace(plain, **changes)


def noisy(centre, seeds=10, stream=0):
    return centre + 0.001 * np.random.default_rng(stream).standard_normal(seeds)


def judge(made):
    """The verdict's numbers and its words, in one object."""
    verdict = judging.judge(made)
    words = state(made, verdict)
    both = {
        "headline": words.headline,
        "text": words.text,
        "sentences": (words.headline, *words.details),
        "remarks": " ".join(words.remarks),
        "pair": verdict.pair,
        "as_json": verdict.as_json,
    }
    return SimpleNamespace(**vars(verdict), **both)

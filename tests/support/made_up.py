"""Comparisons with made-up curves, so that the right answer is known."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from pipeline.analysis import judging
from pipeline.analysis.outcomes import Comparison, Contestant, RunResult, Selection, Study, Tuning
from pipeline.config.specs import SearchSpec
from pipeline.engines.budget import Budget
from pipeline.engines.jobs import Failure, Trajectory
from pipeline.report.statement import state_verdict

PASSES = 20
HOSTILE = "<b>=1+1'"  # a name that HTML, a spreadsheet and LaTeX would each take for markup


def run(final, seed=0, arrival=PASSES, accuracy=0.9, **params):
    """Return a run whose objective falls from 1 to `final` in `arrival` passes and stays there. None diverges."""
    params = {"alpha": 0.1, "beta": 0.5, "l2": 1e-4} | params
    passes = np.arange(PASSES + 1.0)
    remaining = np.maximum(1 - passes / arrival, 0) ** 4
    objective = np.array([1.0, 1e3, 1e300]) if final is None else final + (1 - final) * remaining
    objective[0] += 1e-12 * seed  # or the seeds would change nothing, which a verdict points out
    curves = {"objective": objective, "grad_norm_sq": remaining, "seconds": passes / 100}
    if accuracy is not None:
        curves["test_accuracy"] = accuracy - 0.4 * remaining
    curves = {name: curve[: len(objective)] for name, curve in curves.items()}
    return RunResult(params, seed, Trajectory("diverged" if final is None else "complete", curves))


def contestant(finals, trials=8, **options):
    """Return a contestant with one tuning, whose fresh runs end on `finals`. `options` are passed to `run`.

    The study's last trial diverged. If `finals` is empty, all of its trials did.
    """
    reruns = tuple(run(final, seed, **options) for seed, final in enumerate(finals))
    trial_finals = [0.6 + 0.3 * np.sin(number) if reruns else None for number in range(trials - 1)] + [None]
    trial_runs = tuple(
        run(final, **options | {"alpha": 10 ** (4 * number / trials - 3), "beta": number / trials})
        for number, final in enumerate(trial_finals)
    )
    completed = [number for number, final in enumerate(trial_finals) if final is not None]
    ranking = tuple(sorted(completed, key=trial_finals.__getitem__))
    study = Study(key="key", optimizer="", searched=("alpha", "beta"), trials=trial_runs, ranking=ranking, best=None)
    if ranking:
        study = replace(study, best=trial_runs[ranking[0]], selection=Selection(ranking[0], reruns[0], ()))
    tuning = Tuning(seed=0, study=study, reruns=reruns)
    return Contestant(tunings=(tuning,), chosen=tuning, reruns=reruns)


def tuned(*finals_by_tuning, **options):
    """Return a contestant with several tunings, of which the first is chosen. A number stands for three equal runs."""
    singles = []
    for finals in finals_by_tuning:
        singles.append(contestant(finals if isinstance(finals, list) else [finals] * 3, **options))
    return replace(singles[0], tunings=tuple(single.chosen for single in singles))


def on_edge(entry, edge):
    """Return a copy of a contestant whose selected hyperparameters lie on this edge of the search range."""
    study = replace(entry.study, selection=replace(entry.study.selection, edges=(edge,)))
    tuning = replace(entry.chosen, study=study)
    return replace(entry, tunings=(tuning,), chosen=tuning)


def with_trajectories(entry, change):
    """Return a copy of a contestant in which each fresh run has the trajectory `change(run)`."""

    def changed(runs):
        return tuple(replace(each, trajectory=change(each)) for each in runs)

    tunings = tuple(replace(tuning, reruns=changed(tuning.reruns)) for tuning in entry.tunings)
    return replace(entry, tunings=tunings, chosen=tunings[0], reruns=changed(entry.reruns))


def unaffected_by_seeds(entry):
    """Return a copy of a contestant whose fresh runs all start alike, so that equal ends make them identical."""
    return with_trajectories(entry, lambda each: run(each.trajectory.final()).trajectory)


def crashing(entry):
    """Return a copy of a contestant whose fresh runs all raised an error."""
    return with_trajectories(entry, lambda _: Trajectory.from_failure(Failure("OSError: disk full")))


def comparison(contestants, **changes):
    """Return a comparison on a toy task. `contestants` maps a name to a Contestant or to its final objectives."""
    entries = {
        name: entry if isinstance(entry, Contestant) else contestant(entry) for name, entry in contestants.items()
    }
    search_keys = ("criterion", "target", "target_measure", "metric", "direction", "reduce")
    search = {key: changes.pop(key) for key in search_keys if key in changes}
    plain = Comparison(
        task="toy",
        source="made-up curves",
        objective="no loss",
        notes=(),
        budget=Budget(1, PASSES),
        cost="real",
        search=SearchSpec(**search),
        level=0.05,
        resolution=1e-9,
        contestants=entries,
    )
    return replace(plain, **changes)


def noisy(centre, seeds=10, stream=0):
    """Return a value near `centre` for each seed. The same `stream` gives the same noise."""
    return centre + 0.001 * np.random.default_rng(stream).standard_normal(seeds)


def judge(made):
    """Judge a comparison, and return the verdict's fields and its sentences in one object."""
    verdict = judging.judge(made)
    statement = state_verdict(made, verdict)
    return SimpleNamespace(
        **vars(verdict),
        headline=statement.headline,
        text=statement.text,
        sentences=(statement.headline, *statement.details),
        remarks=" ".join(statement.remarks),
        pair=verdict.pair,
        as_json=verdict.as_json,
    )

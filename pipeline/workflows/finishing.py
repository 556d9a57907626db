"""What follows an optimizer's tunings in a comparison: selecting one of them, and running it on fresh seeds."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from pipeline.analysis.outcomes import Contestant, RunResult, Tuning
from pipeline.search.confirmation import Confirmation, halving_round_sizes
from pipeline.search.ranking import rank
from pipeline.storage.store import locked
from pipeline.workflows.planning import SEEDS_PER_FINAL_ROUND, ContestantPlan, StudyPlan
from pipeline.workflows.presenting import present_selection
from pipeline.workflows.saved_runs import detailed_runs, trial_like_runs
from pipeline.workflows.seeds import seed_stream, seeds_for
from pipeline.workflows.session import Session


class TunedOptimizer(NamedTuple):
    """An optimizer's finished tunings, before one of them is picked to supply its hyperparameters."""

    plan: ContestantPlan
    tunings: list[Tuning]  # one for each study of the plan


def finish_contestant(session: Session, optimizer: TunedOptimizer) -> Contestant:
    """Select an optimizer's hyperparameters from among its tunings, and run them and its defaults on fresh seeds."""
    plan, tunings = optimizer
    spec = plan.main.spec.run
    fresh_seeds = seeds_for("fresh", spec.seed, plan.seeds, spec.task)
    default_runs = _run_defaults(session, plan.main, fresh_seeds[: plan.default_runs], tunings[0])
    best_index, final_round_runs = select_tuning(session, optimizer)
    fresh_runs = _run_selection(session, plan.main, fresh_seeds, tunings[best_index])
    best = present_selection(session, plan.tunings[best_index], tunings[best_index], list_best_trial=False)
    tunings = [best if index == best_index else tuning for index, tuning in enumerate(tunings)]
    contestant = Contestant(tuple(tunings), best, (), final_confirmation=final_round_runs, at_defaults=default_runs)
    return contestant.with_reruns(fresh_runs)


def compute_fresh_runs(session: Session, optimizer: TunedOptimizer) -> None:
    """Compute and save the runs that `finish_contestant` needs, without recording their results in MLflow.

    They are the runs of the selected and the default hyperparameters on fresh seeds, and the run on the best tuning's
    own seed that becomes the model.
    """
    plan, tunings = optimizer
    spec = plan.main.spec.run
    fresh_seeds = seeds_for("fresh", spec.seed, plan.seeds, spec.task)
    best = tunings[select_tuning(session, optimizer)[0]]
    model_seeds = [best.seed] * plan.main.model_runs
    _run_selection(session, plan.main, fresh_seeds + model_seeds, best)
    _run_defaults(session, plan.main, fresh_seeds[: plan.default_runs], tunings[0])


def final_round_sizes(tunings: Sequence[Tuning]) -> list[int]:
    """Return the number of runs in each confirmation round that it takes to select one of these tunings.

    No round is needed unless some tuning was erratic, meaning that its best trials' results depended much on the seed.
    """
    selections = [tuning.study.selection for tuning in tunings if tuning.study.selection]
    if not any(selection.was_erratic for selection in selections):
        return []
    return halving_round_sizes(len(selections), SEEDS_PER_FINAL_ROUND)


def _run_defaults(session: Session, plan: StudyPlan, seeds: list[int], first_tuning: Tuning) -> tuple[RunResult, ...]:
    """Run the default hyperparameters on these seeds, and save the runs in the first tuning's folder."""
    if not seeds:
        return ()
    requests = [(plan.space.complete({}), seed) for seed in seeds]
    folder = session.study_folder(first_tuning.study.key)
    return tuple(
        trial_like_runs(session, plan.problem, plan.spec.run, requests, folder, was_planned=True, kind="default")
    )


def select_tuning(session: Session, optimizer: TunedOptimizer) -> tuple[int, tuple[RunResult, ...]]:
    """Return the index of the tuning that selected the best hyperparameters, and any runs made to find that out.

    Each tuning has selected one set of hyperparameters, and has the mean of the runs on which it based that choice.
    Normally the best of these means wins. If some of those runs depended much on the seed, the selections instead
    compete on further seeds, by successive halving. The fresh seeds are not used in either case, so the results on them
    stay unbiased.
    """
    plan, tunings = optimizer
    problem = plan.main.problem
    spec = plan.main.spec
    selections = {index: tuning.study.selection for index, tuning in enumerate(tunings) if tuning.study.selection}
    if not selections:
        return 0, ()
    mean_runs = {index: selection.average for index, selection in selections.items()}
    if plan.most_final_rounds == 0 or not final_round_sizes(tunings):
        best_position = rank(list(mean_runs.values()), spec.search, problem.resolution)[0]
        return list(mean_runs)[best_position], ()

    folder = session.study_folder(tunings[0].study.key)
    all_runs: list[RunResult] = []

    def run_round(requests: list[tuple[int, int]]) -> list[RunResult]:
        """Compute a run for each pair of a tuning's index and a seed."""
        params_and_seeds = [(selections[index].params, seed) for index, seed in requests]
        runs = trial_like_runs(session, problem, spec.run, params_and_seeds, folder)
        all_runs.extend(runs)
        return runs

    seeds = seed_stream("final", spec.run.seed, spec.run.task)
    rounds = Confirmation(mean_runs, seeds, run_round, spec.search, problem.resolution, plan.most_final_rounds)
    winner = rounds.select_by_halving(SEEDS_PER_FINAL_ROUND)
    return winner.number, tuple(all_runs)


def _run_selection(session: Session, plan: StudyPlan, seeds: list[int], tuning: Tuning) -> tuple[RunResult, ...]:
    """Run a tuning's selected hyperparameters on these seeds, with every curve. Without a selection, run nothing."""
    selection = tuning.study.selection
    if selection is None:
        return ()
    folder = session.study_folder(tuning.study.key)
    spec = dataclasses.replace(plan.spec.run, seed=tuning.seed)
    with locked(folder / "runs"):
        return tuple(detailed_runs(session, plan.problem, spec, selection.params, seeds, folder))

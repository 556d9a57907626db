"""Tune each optimizer several times on an equal budget, and run what was chosen on fresh seeds."""

import dataclasses
import math
import time
from collections.abc import Sequence

from pipeline.analysis import measures
from pipeline.analysis.failures import mostly_learned_nothing
from pipeline.analysis.outcomes import Comparison, Contender, Run, Tuning
from pipeline.analysis.rank_sum import tunings_needed, usual_tunings
from pipeline.config.comparison import CompareOptions
from pipeline.config.specs import StudySpec
from pipeline.search.confirmation import Contest
from pipeline.search.importance import importances
from pipeline.search.proposals import distributions, total_trials
from pipeline.search.ranking import rank
from pipeline.search.space import space_for
from pipeline.storage.store import derived_json, digest, locked
from pipeline.workflows import fairness
from pipeline.workflows.cures import cure, rare_class_warning
from pipeline.workflows.saved_runs import detailed_runs, race_runs
from pipeline.workflows.seeds import seeds_for, stream_of
from pipeline.workflows.session import Session
from pipeline.workflows.tuning import foresee, trials_by, tune
from tasks.losses import LOSSES
from tasks.problem import Problem
from tasks.spec import TaskSpec

_SEEDS_PER_TUNING = 3  # their median outlasts one bad seed
_SEEDS_PER_FINAL_ROUND = 8
_FIRST_TIMED_TRIALS = 8
_TUNINGS_AT_ONCE = 2  # of one optimizer


def compare(session: Session, problem: Problem, specs: Sequence[StudySpec], options: CompareOptions) -> Comparison:
    """The specs differ only in their optimizer. The comparison itself is recorded by `publishing`."""
    run, search, tunings = specs[0].run, specs[0].search, tunings_for(specs, options)
    planned = with_equal_trials(problem, specs, is_one_of_several=tunings > 1)
    equal = _within_timeout(session, problem, planned, tunings)
    contenders = session.together(lambda spec: contend(session, problem, spec, options.seeds, tunings), equal)
    contenders = [_with_importances(session, problem, *each) for each in zip(equal, contenders, strict=True)]
    comparison = Comparison(
        task=run.task.name,
        source=problem.data.source,
        objective=describe_objective(problem.spec),
        notes=problem.data.notes,
        passes=run.passes,
        cost=run.cost,
        criterion="validation_accuracy" if search.uses_accuracy else search.criterion,
        target=search.target,
        level=options.level,
        resolution=problem.resolution,
        contenders={contender.study.optimizer: contender for contender in contenders},
        largest_class_share=problem.data.largest_class_share,
        test_rows=len(problem.data.test or ()),
        caveats=tuple(fairness.caveats(problem, planned, contenders, options)),
    )
    fresh = measures.reruns(comparison)
    if any(mostly_learned_nothing(runs, comparison.largest_class_share) for runs in fresh.values()):
        return dataclasses.replace(comparison, cure=cure(problem))
    everything = [run for runs in fresh.values() for run in runs]
    return dataclasses.replace(comparison, cure=rare_class_warning(problem, "A typical run", everything) or "")


def foresee_comparison(session: Session, problem: Problem, specs: Sequence[StudySpec], options: CompareOptions) -> None:
    """Call it for all comparisons before the first starts."""
    tunings = tunings_for(specs, options)
    for spec in with_equal_trials(problem, specs, is_one_of_several=tunings > 1):
        foresee(session, problem, spec, tunings, _checks(tunings), options.seeds)


def tunings_for(specs: Sequence[StudySpec], options: CompareOptions) -> int:
    """Steps in Python are too slow to repeat a tuning unasked, and a user who asks for few seeds wants a quick look."""
    if options.tunings:
        return options.tunings
    pairs = math.comb(len(specs), 2)
    is_compiled = all(spec.run.is_compiled for spec in specs)
    if not (pairs and is_compiled) or options.seeds < tunings_needed(pairs, options.level):
        return 1
    return min(usual_tunings(pairs, options.level), options.seeds)


def with_equal_trials(problem: Problem, specs: Sequence[StudySpec], is_one_of_several: bool = False) -> list[StudySpec]:
    """Grids differ in size between optimizers. The smaller ones get finer in α until they match the largest."""
    trials = max(total_trials(spec, space_for(problem, spec.run, spec.search), is_one_of_several) for spec in specs)
    return [_with_trials(spec, trials, spec.search.timeout) for spec in specs]


def contend(session: Session, problem: Problem, spec: StudySpec, seeds: int, tunings: int = 1) -> Contender:
    """The first tuning is the study that `tune` makes."""

    def tuned(seeded: StudySpec) -> Tuning:
        tuning = tune(session, problem, seeded, _checks(tunings), is_main=seeded is spec)
        if session.has_computed:  # so there will be a new report
            session.reporting.start_ahead("optuna.importance", "pipeline.search.importance", "pipeline.report.figures")
        return tuning

    found = session.together(tuned, _on_each_seed(spec, tunings), most=_TUNINGS_AT_ONCE)
    chosen, final_race = _best_tuning(session, problem, spec, found)
    reruns: tuple[Run, ...] = ()
    if choice := chosen.study.choice:
        fresh, folder = seeds_for("fresh", spec.run.seed, seeds), session.study_folder(chosen.study.key)
        own_spec = dataclasses.replace(spec.run, seed=chosen.seed)
        with locked(folder / "runs"):
            reruns = tuple(detailed_runs(session, problem, own_spec, choice.params, fresh, folder))
    return Contender(tuple(found), chosen, (), final_race=final_race).with_reruns(reruns)


def _checks(tunings: int) -> int:
    return _SEEDS_PER_TUNING if tunings > 1 else 0


def _with_importances(session: Session, problem: Problem, spec: StudySpec, contender: Contender) -> Contender:
    """They are kept, as Optuna takes a second to import what finds them."""

    def compute() -> dict[str, float]:
        trials = contender.trials
        ranked = [trials[at].params for at in rank(trials, spec.search, problem.resolution)]
        return session.reporting.call(importances, ranked, distributions(space_for(problem, spec.run, spec.search)))

    studies = [(each.study.key, len(each.study.trials)) for each in contender.tunings]
    path = session.study_folder(contender.study.key) / "runs" / f"importances-{digest(studies)[:12]}.json"
    return dataclasses.replace(contender, importances=derived_json(path, "importances", compute))


def _on_each_seed(spec: StudySpec, tunings: int) -> list[StudySpec]:
    """All optimizers get the same seeds, so that they have the same luck as far as that is possible."""
    others = seeds_for("tuning", spec.run.seed, tunings - 1)
    return [spec, *(dataclasses.replace(spec, run=dataclasses.replace(spec.run, seed=seed)) for seed in others)]


def _best_tuning(
    session: Session, problem: Problem, spec: StudySpec, tunings: Sequence[Tuning]
) -> tuple[Tuning, tuple[Run, ...]]:
    """By their own races, or by one more where those were erratic. No fresh seed has a part in it."""
    choices = {index: choice for index, tuning in enumerate(tunings) if (choice := tuning.study.choice)}
    entrants = {index: choice.average for index, choice in choices.items()}
    if len(choices) < 2 or not any(choice.was_erratic for choice in choices.values()):
        order = [list(entrants)[at] for at in rank(list(entrants.values()), spec.search, problem.resolution)]
        return tunings[order[0] if order else 0], ()
    raced: list[Run] = []

    def run_each(wanted: list[tuple[int, int]]) -> list[Run]:
        settings = [(choices[index].params, seed) for index, seed in wanted]
        raced.extend(race_runs(session, problem, spec.run, settings, session.study_folder(tunings[0].study.key)))
        return raced[-len(wanted) :]

    contest = Contest(entrants, stream_of("final", spec.run.seed), run_each, spec.search, problem.resolution)
    winner = contest.race(_SEEDS_PER_FINAL_ROUND).number
    return tunings[winner], tuple(raced)


def _within_timeout(session: Session, problem: Problem, specs: list[StudySpec], tunings: int) -> list[StudySpec]:
    """All studies grow in step until the time is up, and are then cut to the shortest, so that none gets more."""
    timeout, most = specs[0].search.timeout, specs[0].search.trials or 1
    if not timeout:
        return specs
    deadline, trials = time.monotonic() + timeout, 0
    studies = [seeded for spec in specs for seeded in _on_each_seed(spec, tunings)]
    while trials < most:
        wanted = min(most, max(_FIRST_TIMED_TRIALS, 2 * trials))
        longer = [_with_trials(study, wanted, None) for study in studies]
        counts = session.together(lambda study: trials_by(session, problem, study, deadline), longer)
        whole = [total_trials(study, space_for(problem, study.run, study.search)) for study in longer]
        trials = min((count for count, total in zip(counts, whole, strict=True) if count < total), default=wanted)
        if trials < wanted:
            break
    return [_with_trials(spec, trials, None) for spec in specs]


def _with_trials(spec: StudySpec, trials: int, timeout: float | None) -> StudySpec:
    return dataclasses.replace(spec, search=dataclasses.replace(spec.search, trials=trials, timeout=timeout))


def describe_objective(task: TaskSpec) -> str:
    if not task.is_linear:
        parts = ["softmax regression" if task.model == "mlp" and not task.depth else f"{task.model} net"]
    elif LOSSES[task.loss].uses_smoothing:
        parts = [f"{task.loss} loss (smoothing {task.smoothing:g})"]
    else:
        parts = [f"{task.loss.replace('_', ' ')} loss"]
    parts.append("λ searched" if task.l2 is None else f"λ = {task.l2:g}")
    if task.class_weight:
        parts.append("weighted classes")
    if task.flip:
        parts.append(f"{task.flip:.1%} of training labels flipped")
    return ", ".join(parts)

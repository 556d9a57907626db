"""Tune each optimizer several times on an equal budget, and run what was chosen on fresh seeds."""

import dataclasses
import math
import time
from collections.abc import Iterator, Sequence

from pipeline.analysis import measures
from pipeline.analysis.failures import mostly_learned_nothing
from pipeline.analysis.judging import judge
from pipeline.analysis.outcomes import Comparison, Contestant, RunResult, Tuning
from pipeline.analysis.pairs import next_look
from pipeline.engines.budget import Budget
from pipeline.engines.measuring import sample_size
from pipeline.report.wording import joined
from pipeline.search.confirmation import Contest
from pipeline.search.importance import importances
from pipeline.search.proposals import distributions
from pipeline.search.ranking import rank
from pipeline.storage.store import derived_json, digest, locked
from pipeline.workflows import fairness
from pipeline.workflows.advice import advice_for, rare_class_warning
from pipeline.workflows.planning import ComparisonPlan, ContestantPlan, StudyPlan, plan_contestant
from pipeline.workflows.presenting import present
from pipeline.workflows.saved_runs import detailed_runs, race_runs
from pipeline.workflows.seeds import seeds_for, stream_of
from pipeline.workflows.session import Session
from pipeline.workflows.stored_studies import tie_to
from pipeline.workflows.tuning import run_study, trials_by
from tasks.losses import LOSSES
from tasks.models import MODULES
from tasks.spec import TaskSpec

_SEEDS_PER_FINAL_ROUND = 8
_FIRST_TIMED_TRIALS = 8
_TUNINGS_AT_ONCE = 2  # of one optimizer


def compare(session: Session, plan: ComparisonPlan) -> Comparison:
    """The comparison itself is recorded by `publishing`."""
    deadline = time.monotonic() + (plan.contestants[0].main.spec.search.timeout or math.inf)
    plans = dict(zip(plan.specs, _within_timeout(session, plan.contestants, deadline), strict=True))
    first_look = session.together(lambda each: _carry_out(session, each.tunings), plans.values())
    tunings = dict(zip(plans, first_look, strict=True))
    looks: tuple[int, ...] = ()
    if plan.options.tunings == "auto":
        looks = _tune_on(session, plan, plans, tunings, deadline)
    contestants = session.together(lambda name: _contestant(session, plans[name], tunings[name]), plans)
    pairs = zip(plan.contestants, contestants, strict=True)
    comparison = _comparison(plan, [_with_importances(session, planned.main, each) for planned, each in pairs], looks)
    problem = plan.problem
    contestants = list(comparison.contestants.values())
    comparison = dataclasses.replace(
        comparison, caveats=tuple(fairness.caveats(plan, contestants)), hints=tuple(fairness.hints(plan, comparison))
    )
    fresh = measures.reruns(comparison)
    useless = [runs for runs in fresh.values() if mostly_learned_nothing(runs, comparison.largest_class_share)]
    if useless:
        return dataclasses.replace(comparison, advice=advice_for(problem, [run for runs in useless for run in runs]))
    everything = [run for runs in fresh.values() for run in runs]
    return dataclasses.replace(comparison, advice=rare_class_warning(problem, "A typical run", everything) or "")


def _tune_on(
    session: Session,
    plan: ComparisonPlan,
    plans: dict[str, ContestantPlan],
    tunings: dict[str, list[Tuning]],
    deadline: float,
) -> tuple[int, ...]:
    """Add to `plans` and `tunings` for those still in the running, and return the looks that were taken.

    What is done towards a look that time cuts short stays in the store, and is not judged.
    """
    looks = plan.looks[:1]
    while True:
        so_far = [Contestant(tuple(each), chosen := _any_chosen(each), chosen.reruns) for each in tunings.values()]
        counts = {name: len(tunings[name]) for name in judge(_comparison(plan, so_far, looks)).in_the_running}
        count, running = next_look(counts, plan.looks)
        if not running:
            return looks
        session.progress.say(f"Tuning on up to {count} times: {joined([plan.options.shown(name) for name in running])}")
        longer = {name: plan_contestant(plans[name].main, plans[name].seeds, count).tunings for name in running}
        missing = [(name, study) for name, studies in longer.items() for study in studies[len(tunings[name]) :]]
        session.progress.expect(sum(study.runs for _, study in missing))
        found = session.together(
            lambda each: run_study(session, each[1]) if time.monotonic() < deadline else None,
            missing,
            most=_TUNINGS_AT_ONCE * len(running),
        )
        if None in found:
            return looks
        for (name, _), tuning in zip(missing, filter(None, found), strict=True):
            tunings[name].append(tuning)
            plans[name] = dataclasses.replace(plans[name], tunings=longer[name])
        looks = plan.looks[: max(len(looks), plan.looks.index(count) + 1)]


def _any_chosen(tunings: Sequence[Tuning]) -> Tuning:
    """It stands in for the one with the setting to use, which has no part in a verdict."""
    return next((each for each in tunings if each.reruns), tunings[0])


def _comparison(plan: ComparisonPlan, contestants: Sequence[Contestant], looks: tuple[int, ...]) -> Comparison:
    problem = plan.problem
    spec = plan.contestants[0].main.spec
    options = plan.options
    run = spec.run
    search = spec.search
    return Comparison(
        task=run.task.name,
        source=problem.data.source,
        objective=describe_objective(problem.spec),
        notes=problem.data.notes,
        budget=Budget.of_loop(_reported_steps(contestants)) if run.task.loop else run.budget(problem),
        cost=run.cost,
        criterion="validation_accuracy" if search.uses_accuracy else search.criterion,
        target=search.target,
        level=options.level,
        resolution=problem.resolution,
        contestants={contestant.study.optimizer: contestant for contestant in contestants},
        largest_class_share=problem.data.largest_class_share,
        test_rows=len(problem.data.test or ()),
        target_measure=search.target_measure,
        sampling={name: way for name, each in plan.specs.items() if (way := each.sampling)},
        objective_rows=sample_size(problem, run.job([])),
        labels=options.labels,
        margin=options.margin,
        looks=looks,
        first_look=plan.looks[0],
        seconds_compare=len({each.is_compiled for each in plan.specs.values()}) == 1,
    )


def _reported_steps(contestants: Sequence[Contestant]) -> Iterator[float]:
    for run in (run for each in contestants for run in each.fresh_runs):
        yield from run.trajectory.positions("steps").tolist()


def contend(session: Session, plan: ContestantPlan) -> Contestant:
    return _contestant(session, plan, _carry_out(session, plan.tunings))


def _carry_out(session: Session, plans: Sequence[StudyPlan]) -> list[Tuning]:
    """Steps in Python are too slow to check every stored tuning by itself, so the first goes ahead of the others."""
    is_slow = not plans[0].spec.run.is_compiled
    found = [run_study(session, plans[0])] if is_slow and session.study_folder(plans[0].identity.key).exists() else []
    found += session.together(lambda each: run_study(session, each), plans[len(found) :], most=_TUNINGS_AT_ONCE)
    if is_slow:
        tie_to(session, found[0].study, [each.study for each in found[1:]])
    return found


def _contestant(session: Session, plan: ContestantPlan, found: list[Tuning]) -> Contestant:
    """Choose the setting to use, and run it and the defaults on fresh seeds."""
    problem = plan.main.problem
    run = plan.main.spec.run
    fresh = seeds_for("fresh", run.seed, plan.seeds, run.task)
    untuned = [(plan.main.space.complete({}), seed) for seed in fresh[: plan.default_runs]]
    first_folder = session.study_folder(found[0].study.key)
    at_defaults = race_runs(session, problem, run, untuned, first_folder, was_planned=True) if untuned else []
    chosen, final_race = _best_tuning(session, plan.main, found)
    reruns: tuple[RunResult, ...] = ()
    if choice := chosen.study.selection:
        folder = session.study_folder(chosen.study.key)
        own_spec = dataclasses.replace(run, seed=chosen.seed)
        with locked(folder / "runs"):
            reruns = tuple(detailed_runs(session, problem, own_spec, choice.params, fresh, folder))
    presented = present(session, plan.tunings[found.index(chosen)], chosen, with_best=False)
    found = [presented if each is chosen else each for each in found]
    contestant = Contestant(tuple(found), presented, (), final_race=final_race, at_defaults=tuple(at_defaults))
    return contestant.with_reruns(reruns)


def _with_importances(session: Session, plan: StudyPlan, contestant: Contestant) -> Contestant:
    """They are kept, as Optuna takes a second to import what finds them."""

    def compute() -> dict[str, float]:
        trials = contestant.trials
        ranked = [trials[at].params for at in rank(trials, plan.spec.search, plan.problem.resolution)]
        return importances(ranked, distributions(plan.space))

    studies = [(each.study.key, each.study.computation, len(each.study.trials)) for each in contestant.tunings]
    path = session.study_folder(contestant.study.key) / "runs" / f"importances-{digest(studies)[:12]}.json"
    return dataclasses.replace(contestant, importances=derived_json(path, "importances", compute))


def _best_tuning(session: Session, plan: StudyPlan, tunings: Sequence[Tuning]) -> tuple[Tuning, tuple[RunResult, ...]]:
    """By their own races, or by one more where those were erratic. No fresh seed has a part in it."""
    problem = plan.problem
    spec = plan.spec
    choices = {index: choice for index, tuning in enumerate(tunings) if (choice := tuning.study.selection)}
    entrants = {index: choice.average for index, choice in choices.items()}
    if len(choices) < 2 or not any(choice.was_erratic for choice in choices.values()):
        order = [list(entrants)[at] for at in rank(list(entrants.values()), spec.search, problem.resolution)]
        return tunings[order[0] if order else 0], ()
    raced: list[RunResult] = []

    def run_each(wanted: list[tuple[int, int]]) -> list[RunResult]:
        settings = [(choices[index].params, seed) for index, seed in wanted]
        raced.extend(race_runs(session, problem, spec.run, settings, session.study_folder(tunings[0].study.key)))
        return raced[-len(wanted) :]

    seeds = stream_of("final", spec.run.seed, spec.run.task)
    contest = Contest(entrants, seeds, run_each, spec.search, problem.resolution)
    winner = contest.race(_SEEDS_PER_FINAL_ROUND).number
    return tunings[winner], tuple(raced)


def _within_timeout(session: Session, plans: Sequence[ContestantPlan], deadline: float) -> Sequence[ContestantPlan]:
    """All studies grow in step until the time is up, and are then cut to the shortest, so that none gets more."""
    search = plans[0].main.spec.search
    if not search.timeout:
        return plans
    trials = 0
    most = search.trials or 1
    while trials < most:
        wanted = min(most, max(_FIRST_TIMED_TRIALS, 2 * trials))
        longer = [study.cut_to(wanted) for plan in plans for study in plan.tunings]
        counts = session.together(lambda study: trials_by(session, study, deadline), longer)
        trials = min((count for count, plan in zip(counts, longer, strict=True) if count < plan.trials), default=wanted)
        if trials < wanted:
            break
    return [dataclasses.replace(plan, tunings=tuple(each.cut_to(trials) for each in plan.tunings)) for plan in plans]


def describe_objective(task: TaskSpec) -> str:
    if task.loop:
        return "as the loop reports it"
    if task.module and task.module["_target_"] in MODULES:
        parts = [MODULES[task.module["_target_"]].format(**task.module)]
    elif not task.is_linear:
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

"""Comparing optimizers: tune each several times on an equal budget, and run what was selected on fresh seeds."""

import dataclasses
import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pipeline.analysis.judging import judge
from pipeline.analysis.metrics import mostly_learned_nothing
from pipeline.analysis.outcomes import Comparison, Contestant, RunResult, Tuning
from pipeline.analysis.pairs import next_interim_analysis
from pipeline.analysis.samples import runs_by_optimizer
from pipeline.engines.budget import Budget
from pipeline.engines.measuring import objective_sample_size
from pipeline.report.wording import join_names
from pipeline.search.confirmation import Confirmation
from pipeline.search.proposals import distributions
from pipeline.search.ranked_study import importances
from pipeline.search.ranking import rank
from pipeline.storage.store import cached_json, digest, locked
from pipeline.workflows import fairness
from pipeline.workflows.advice import rare_class_warning, suggest_fix
from pipeline.workflows.planning import ComparisonPlan, ContestantPlan, StudyPlan, plan_contestant
from pipeline.workflows.presenting import present_selection
from pipeline.workflows.saved_runs import detailed_runs, trial_like_runs
from pipeline.workflows.seeds import seed_stream, seeds_for
from pipeline.workflows.session import Session
from pipeline.workflows.stored_studies import mark_same_code
from pipeline.workflows.tuning import run_study, run_trials_until
from tasks.losses import LOSSES
from tasks.models import MODULES
from tasks.problem import Problem
from tasks.spec import TaskSpec

_SEEDS_PER_FINAL_ROUND = 8  # of the confirmation rounds among an optimizer's tunings
_FIRST_TIMED_TRIALS = 8  # under a timeout, every study gets so many trials before any gets more
_TUNINGS_AT_ONCE = 2  # of one optimizer


class _TunedOptimizer(NamedTuple):
    """An optimizer's finished tunings, before one of them is picked to supply its hyperparameters."""

    plan: ContestantPlan
    tunings: list[Tuning]  # one for each study of the plan


def compare(session: Session, plan: ComparisonPlan) -> Comparison:
    """Run a comparison on one task. Its studies are recorded here, and the comparison itself by `publishing`."""
    deadline = time.monotonic() + (plan.contestants[0].main.spec.search.timeout or math.inf)
    contestant_plans = _fit_into_timeout(session, plan.contestants, deadline)
    tuned = _tune_all(session, contestant_plans)
    interim_counts: tuple[int, ...] = ()
    if plan.options.tunings == "auto":
        tuned, interim_counts = _tune_until_decided(session, plan, tuned, deadline)
    contestants = session.map_concurrently(lambda optimizer: _finish_contestant(session, optimizer), tuned.values())
    contestants = [
        _with_importances(session, contestant_plan.main, contestant)
        for contestant_plan, contestant in zip(plan.contestants, contestants, strict=True)
    ]
    comparison = _build_comparison(plan, contestants, interim_counts)
    return _with_remarks(plan, comparison)


def run_contestant(session: Session, plan: ContestantPlan) -> Contestant:
    """Run one optimizer's tunings and fresh seeds as a comparison would, but with no other optimizer."""
    return _finish_contestant(session, _TunedOptimizer(plan, _run_tunings(session, plan.tunings)))


def _fit_into_timeout(session: Session, plans: Sequence[ContestantPlan], deadline: float) -> Sequence[ContestantPlan]:
    """Under `search.timeout`, run trials until the deadline, and return the plans cut to what every study has reached.

    All studies grow in step, doubling their trials, and are then cut to the shortest, so that none gets more than
    another. Without a timeout nothing runs here, and the plans are returned as they are.
    """
    search = plans[0].main.spec.search
    if not search.timeout:
        return plans
    most_trials = search.trials or 1
    reached = 0
    while reached < most_trials:
        goal = min(most_trials, max(_FIRST_TIMED_TRIALS, 2 * reached))
        studies = [study.cut_to(goal) for plan in plans for study in plan.tunings]
        counts = session.map_concurrently(lambda study: run_trials_until(session, study, deadline), studies)
        # A study that has run out of points to try is short too, but holds nobody back.
        timed_out = [count for count, study in zip(counts, studies, strict=True) if count < study.trials]
        reached = min(timed_out, default=goal)
        if reached < goal:
            break
    return [plan.cut_to(reached) for plan in plans]


def _tune_all(session: Session, plans: Sequence[ContestantPlan]) -> dict[str, _TunedOptimizer]:
    """Run the planned tunings of all optimizers at once, and return them by the optimizer's name."""
    all_tunings = session.map_concurrently(lambda plan: _run_tunings(session, plan.tunings), plans)
    return {
        plan.optimizer_name: _TunedOptimizer(plan, tunings) for plan, tunings in zip(plans, all_tunings, strict=True)
    }


def _run_tunings(session: Session, plans: Sequence[StudyPlan]) -> list[Tuning]:
    """Run the tunings of one optimizer, a few at a time.

    A stored study is checked by computing some of its runs again. With steps in Python that is too slow to do for
    every tuning, so a stored first tuning goes ahead of the others, and its check then holds for them too.
    """
    steps_in_python = not plans[0].spec.run.is_compiled
    tunings = []
    if steps_in_python and session.study_folder(plans[0].identity.key).exists():
        tunings.append(run_study(session, plans[0]))
    remaining = plans[len(tunings) :]
    tunings += session.map_concurrently(lambda plan: run_study(session, plan), remaining, most=_TUNINGS_AT_ONCE)
    if steps_in_python:
        mark_same_code(session, tunings[0].study, [tuning.study for tuning in tunings[1:]])
    return tunings


def _tune_until_decided(
    session: Session, plan: ComparisonPlan, tuned: dict[str, _TunedOptimizer], deadline: float
) -> tuple[dict[str, _TunedOptimizer], tuple[int, ...]]:
    """Do what `tunings=auto` asks for: test the results so far, and add tunings of the optimizers that may yet win.

    It ends once the verdict is decided, `max_tunings` is reached or the deadline has passed.

    Returns:
        All tunings by optimizer, and the number of tunings at each interim analysis that was made.
    """
    interim_counts = plan.interim_counts[:1]
    while True:
        verdict = judge(_interim_comparison(plan, tuned, interim_counts))
        counts_so_far = {name: len(tuned[name].tunings) for name in verdict.in_the_running}
        next_count, names = next_interim_analysis(counts_so_far, plan.interim_counts)
        if not names:
            return tuned, interim_counts
        labels = join_names([plan.options.display_name(name) for name in names])
        session.progress.say(f"Still undecided, so adding tunings up to {next_count} each: {labels}")
        extended = _add_tunings(session, {name: tuned[name] for name in names}, next_count, deadline)
        if extended is None:
            return tuned, interim_counts
        tuned = tuned | extended
        # An optimizer that only caught up with the others adds no analysis.
        analyses_made = max(len(interim_counts), plan.interim_counts.index(next_count) + 1)
        interim_counts = plan.interim_counts[:analyses_made]


def _interim_comparison(
    plan: ComparisonPlan, tuned: dict[str, _TunedOptimizer], interim_counts: tuple[int, ...]
) -> Comparison:
    """Build a comparison of the tunings so far, with just enough in it for a verdict."""
    contestants = []
    for _, tunings in tuned.values():
        # Which tuning supplies the selected hyperparameters has no part in a verdict, so any with fresh runs will do.
        stand_in = next((tuning for tuning in tunings if tuning.reruns), tunings[0])
        contestants.append(Contestant(tuple(tunings), stand_in, stand_in.reruns))
    return _build_comparison(plan, contestants, interim_counts)


def _add_tunings(
    session: Session, tuned: dict[str, _TunedOptimizer], count: int, deadline: float
) -> dict[str, _TunedOptimizer] | None:
    """Return these optimizers with `count` tunings each, or None if the deadline passed before all had started.

    What was done by then stays in the store for the next command, but is not judged.
    """
    extended = {}
    missing: list[tuple[str, StudyPlan]] = []
    for name, (plan, tunings) in tuned.items():
        studies = plan_contestant(plan.main, plan.seeds, count).tunings
        extended[name] = _TunedOptimizer(dataclasses.replace(plan, tunings=studies), list(tunings))
        missing += [(name, study) for study in studies[len(tunings) :]]
    missing_studies = [study for _, study in missing]
    session.progress.expect(sum(study.runs for study in missing_studies))

    def run_unless_late(study: StudyPlan) -> Tuning | None:
        return run_study(session, study) if time.monotonic() < deadline else None

    new_tunings = session.map_concurrently(run_unless_late, missing_studies, most=_TUNINGS_AT_ONCE * len(tuned))
    for (name, _), tuning in zip(missing, new_tunings, strict=True):
        if tuning is None:
            return None
        extended[name].tunings.append(tuning)
    return extended


def _finish_contestant(session: Session, optimizer: _TunedOptimizer) -> Contestant:
    """Select an optimizer's hyperparameters from among its tunings, and run them and its defaults on fresh seeds."""
    plan, tunings = optimizer
    spec = plan.main.spec.run
    fresh_seeds = seeds_for("fresh", spec.seed, plan.seeds, spec.task)
    default_runs = _run_defaults(session, plan.main, fresh_seeds[: plan.default_runs], tunings[0])
    best_index, final_round_runs = _select_tuning(session, plan.main, tunings)
    fresh_runs = _run_selection(session, plan.main, fresh_seeds, tunings[best_index])
    best = present_selection(session, plan.tunings[best_index], tunings[best_index], list_best_trial=False)
    tunings = [best if index == best_index else tuning for index, tuning in enumerate(tunings)]
    contestant = Contestant(tuple(tunings), best, (), final_confirmation=final_round_runs, at_defaults=default_runs)
    return contestant.with_reruns(fresh_runs)


def _run_defaults(session: Session, plan: StudyPlan, seeds: list[int], first_tuning: Tuning) -> tuple[RunResult, ...]:
    """Run the default hyperparameters on these seeds, and save the runs in the first tuning's folder."""
    if not seeds:
        return ()
    requests = [(plan.space.complete({}), seed) for seed in seeds]
    folder = session.study_folder(first_tuning.study.key)
    return tuple(
        trial_like_runs(session, plan.problem, plan.spec.run, requests, folder, was_planned=True, kind="default")
    )


def _select_tuning(session: Session, plan: StudyPlan, tunings: Sequence[Tuning]) -> tuple[int, tuple[RunResult, ...]]:
    """Return the index of the tuning that selected the best hyperparameters, and any runs made to find that out.

    The runs by which each tuning made its selection decide, unless some of those depended much on the seed. Then the
    selections meet in further confirmation rounds. No fresh seed has a part in either.
    """
    problem = plan.problem
    spec = plan.spec
    selections = {index: tuning.study.selection for index, tuning in enumerate(tunings) if tuning.study.selection}
    if not selections:
        return 0, ()
    mean_runs = {index: selection.average for index, selection in selections.items()}
    if len(selections) == 1 or not any(selection.was_erratic for selection in selections.values()):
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
    rounds = Confirmation(mean_runs, seeds, run_round, spec.search, problem.resolution)
    winner = rounds.select_by_halving(_SEEDS_PER_FINAL_ROUND)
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


def _with_importances(session: Session, plan: StudyPlan, contestant: Contestant) -> Contestant:
    """Return the contestant with the importance of each searched hyperparameter, over the trials of all its tunings.

    The importances are saved in the store, as Optuna takes a second to import what computes them.
    """

    def compute() -> dict[str, float]:
        trials = contestant.trials
        ranked = [trials[index].params for index in rank(trials, plan.spec.search, plan.problem.resolution)]
        return importances(ranked, distributions(plan.space))

    studies = [tuning.study for tuning in contestant.tunings]
    trials_hash = digest([(study.key, study.computation, len(study.trials)) for study in studies])[:12]
    path = session.study_folder(contestant.study.key) / "runs" / f"importances-{trials_hash}.json"
    return dataclasses.replace(contestant, importances=cached_json(path, "importances", compute))


def _build_comparison(
    plan: ComparisonPlan, contestants: Sequence[Contestant], interim_counts: tuple[int, ...]
) -> Comparison:
    """Put the contestants together with what the verdict and the report need to know about the task and the options."""
    problem = plan.problem
    options = plan.options
    run = plan.contestants[0].main.spec.run
    search = plan.contestants[0].main.spec.search
    return Comparison(
        task=run.task.name,
        source=problem.data.source,
        objective=describe_objective(problem.spec),
        notes=problem.data.notes,
        budget=run.budget(problem)
        if run.engine_kind.enforces_budget
        else Budget.from_reported_steps(_reported_steps(contestants)),
        cost=run.cost,
        criterion="validation_accuracy" if search.uses_accuracy else search.criterion,
        target=search.target,
        level=options.level,
        resolution=problem.resolution,
        contestants={contestant.study.optimizer: contestant for contestant in contestants},
        largest_class_share=problem.data.largest_class_share,
        test_rows=len(problem.data.test or ()),
        target_measure=search.target_measure,
        sampling={name: spec.sampling for name, spec in plan.specs.items() if spec.sampling},
        objective_rows=objective_sample_size(problem, run.job([])),
        labels=options.labels,
        margin=options.margin,
        looks=interim_counts,
        first_analysis_size=plan.interim_counts[0],
        seconds_are_comparable=len({spec.is_compiled for spec in plan.specs.values()}) == 1,
    )


def _reported_steps(contestants: Sequence[Contestant]) -> Iterator[float]:
    """Yield every step at which a user's loop reported metrics in any run on a fresh seed."""
    for contestant in contestants:
        for run in contestant.fresh_runs:
            yield from run.trajectory.positions("steps").tolist()


def _with_remarks(plan: ComparisonPlan, comparison: Comparison) -> Comparison:
    """Return the comparison with its caveats on fairness, its hints on config keys, and any advice on the task."""
    contestants = list(comparison.contestants.values())
    return dataclasses.replace(
        comparison,
        caveats=tuple(fairness.caveats(plan, contestants)),
        hints=tuple(fairness.hints(plan, comparison)),
        advice=_advice_on_task(plan.problem, comparison),
    )


def _advice_on_task(problem: Problem, comparison: Comparison) -> str:
    """Return what to change if some optimizer mostly learned nothing or a rare class is never predicted, else ""."""
    all_runs: list[RunResult] = []
    useless_runs: list[RunResult] = []
    for runs in runs_by_optimizer(comparison).values():
        all_runs += runs
        if mostly_learned_nothing(runs, comparison.largest_class_share):
            useless_runs += runs
    if useless_runs:
        return suggest_fix(problem, useless_runs)
    return rare_class_warning(problem, "A typical run", all_runs) or ""


def describe_objective(task: TaskSpec) -> str:
    """Describe what a task minimizes, as in "sigmoid loss, λ = 0.0001"."""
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

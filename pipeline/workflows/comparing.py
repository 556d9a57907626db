"""Tune each optimizer several times on an equal budget, and run what was chosen on fresh seeds."""

import dataclasses
import time
from collections.abc import Iterator, Sequence

from pipeline.analysis import measures
from pipeline.analysis.failures import mostly_learned_nothing
from pipeline.analysis.outcomes import Comparison, Contender, Run, Tuning
from pipeline.engines.budget import Budget
from pipeline.engines.measuring import sample_size
from pipeline.search.confirmation import Contest
from pipeline.search.importance import importances
from pipeline.search.proposals import distributions
from pipeline.search.ranking import rank
from pipeline.storage.store import derived_json, digest, locked
from pipeline.workflows import fairness
from pipeline.workflows.cures import cure, rare_class_warning
from pipeline.workflows.planning import ComparisonPlan, ContenderPlan, StudyPlan
from pipeline.workflows.presenting import present
from pipeline.workflows.saved_runs import detailed_runs, race_runs
from pipeline.workflows.seeds import seeds_for, stream_of
from pipeline.workflows.session import Session
from pipeline.workflows.tuning import carry_out, trials_by
from tasks.losses import LOSSES
from tasks.spec import TaskSpec

_SEEDS_PER_FINAL_ROUND = 8
_FIRST_TIMED_TRIALS = 8
_TUNINGS_AT_ONCE = 2  # of one optimizer


def compare(session: Session, plan: ComparisonPlan) -> Comparison:
    """The comparison itself is recorded by `publishing`."""
    problem, spec, options = plan.problem, plan.contenders[0].main.spec, plan.options
    run, search = spec.run, spec.search
    contenders = session.together(lambda each: contend(session, each), _within_timeout(session, plan.contenders))
    pairs = zip(plan.contenders, contenders, strict=True)
    contenders = [_with_importances(session, planned.main, contender) for planned, contender in pairs]
    comparison = Comparison(
        task=run.task.name,
        source=problem.data.source,
        objective=describe_objective(problem.spec),
        notes=problem.data.notes,
        budget=Budget.of_loop(_reported_steps(contenders)) if run.task.loop else run.budget(problem),
        cost=run.cost,
        criterion="validation_accuracy" if search.uses_accuracy else search.criterion,
        target=search.target,
        level=options.level,
        resolution=problem.resolution,
        contenders={contender.study.optimizer: contender for contender in contenders},
        largest_class_share=problem.data.largest_class_share,
        test_rows=len(problem.data.test or ()),
        caveats=tuple(fairness.caveats(plan, contenders)),
        target_measure=search.target_measure,
        sampling={name: way for name, each in plan.specs.items() if (way := each.sampling)},
        objective_rows=sample_size(problem, run.job([])),
        labels=options.labels,
    )
    fresh = measures.reruns(comparison)
    useless = [runs for runs in fresh.values() if mostly_learned_nothing(runs, comparison.largest_class_share)]
    if useless:
        return dataclasses.replace(comparison, cure=cure(problem, [run for runs in useless for run in runs]))
    everything = [run for runs in fresh.values() for run in runs]
    return dataclasses.replace(comparison, cure=rare_class_warning(problem, "A typical run", everything) or "")


def _reported_steps(contenders: Sequence[Contender]) -> Iterator[float]:
    for run in (run for each in contenders for run in each.fresh_runs):
        yield from run.trajectory.positions("steps").tolist()


def contend(session: Session, plan: ContenderPlan) -> Contender:
    problem, run = plan.main.problem, plan.main.spec.run
    found = session.together(lambda each: carry_out(session, each), plan.tunings, most=_TUNINGS_AT_ONCE)
    chosen, final_race = _best_tuning(session, plan.main, found)
    reruns: tuple[Run, ...] = ()
    if choice := chosen.study.choice:
        fresh, folder = seeds_for("fresh", run.seed, plan.seeds, run.task.loop), session.study_folder(chosen.study.key)
        own_spec = dataclasses.replace(run, seed=chosen.seed)
        with locked(folder / "runs"):
            reruns = tuple(detailed_runs(session, problem, own_spec, choice.params, fresh, folder))
    presented = present(session, plan.tunings[found.index(chosen)], chosen, with_best=False)
    found = [presented if each is chosen else each for each in found]
    return Contender(tuple(found), presented, (), final_race=final_race).with_reruns(reruns)


def _with_importances(session: Session, plan: StudyPlan, contender: Contender) -> Contender:
    """They are kept, as Optuna takes a second to import what finds them."""

    def compute() -> dict[str, float]:
        trials = contender.trials
        ranked = [trials[at].params for at in rank(trials, plan.spec.search, plan.problem.resolution)]
        return importances(ranked, distributions(plan.space))

    studies = [(each.study.key, each.study.computation, len(each.study.trials)) for each in contender.tunings]
    path = session.study_folder(contender.study.key) / "runs" / f"importances-{digest(studies)[:12]}.json"
    return dataclasses.replace(contender, importances=derived_json(path, "importances", compute))


def _best_tuning(session: Session, plan: StudyPlan, tunings: Sequence[Tuning]) -> tuple[Tuning, tuple[Run, ...]]:
    """By their own races, or by one more where those were erratic. No fresh seed has a part in it."""
    problem, spec = plan.problem, plan.spec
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

    contest = Contest(
        entrants, stream_of("final", spec.run.seed, spec.run.task.loop), run_each, spec.search, problem.resolution
    )
    winner = contest.race(_SEEDS_PER_FINAL_ROUND).number
    return tunings[winner], tuple(raced)


def _within_timeout(session: Session, plans: Sequence[ContenderPlan]) -> Sequence[ContenderPlan]:
    """All studies grow in step until the time is up, and are then cut to the shortest, so that none gets more."""
    search = plans[0].main.spec.search
    if not search.timeout:
        return plans
    deadline, trials, most = time.monotonic() + search.timeout, 0, search.trials or 1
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

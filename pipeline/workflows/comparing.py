"""Comparing optimizers: tune each several times on an equal budget, and run what was selected on fresh seeds."""

import dataclasses
from collections.abc import Iterator, Sequence

from pipeline.analysis.importance import estimate_importances
from pipeline.analysis.judging import judge
from pipeline.analysis.metrics import mostly_learned_nothing, ranking_metric
from pipeline.analysis.outcomes import Comparison, Contestant, RunResult, Tuning
from pipeline.analysis.pairs import next_interim_analysis
from pipeline.analysis.samples import runs_by_optimizer
from pipeline.config.contestants import naming_variant
from pipeline.engines.budget import Budget
from pipeline.engines.measuring import objective_sample_size
from pipeline.report.wording import join_names
from pipeline.storage.store import cached_json, digest
from pipeline.workflows import fairness
from pipeline.workflows.advice import rare_class_warning, suggest_fix
from pipeline.workflows.finishing import TunedOptimizer, finish_contestant
from pipeline.workflows.planning import WHOLE, ComparisonPlan, ContestantPlan, StudyPlan, plan_contestant
from pipeline.workflows.schedule import Schedule
from pipeline.workflows.session import Session
from pipeline.workflows.stages import Stages
from pipeline.workflows.stored_studies import mark_same_code
from pipeline.workflows.studying import run_study
from pipeline.workflows.task_descriptions import describe_tasks
from tasks.messages import Remark
from tasks.problem import Problem

_TUNINGS_AT_ONCE = 2  # of one optimizer


def compare(session: Session, plan: ComparisonPlan, schedule: Schedule | None = None) -> Comparison:
    """Run a comparison on one task, and record its studies. `publishing` records the comparison itself.

    If the time is limited, by `schedule` or by `search.timeout`, `Stages` first computes and stores as many runs as
    there is time for, and returns their `extent`: how many trials, rounds and seeds fitted. The plans are then cut to
    that extent, so the rest of this function finds their runs in the store. Without a limit, the extent is `WHOLE`, and
    nothing is computed ahead.
    """
    stages = Stages(session, schedule or Schedule(), plan.timeout)
    extent = stages.fit_studies([study for each in plan.contestants for study in each.tunings], plan.contestants)
    tuned = _tune_all(session, [contestant.cut_to(extent) for contestant in plan.contestants])
    interim_counts = plan.interim_counts[:1] if plan.options.tunings == "auto" else ()
    ran_out_of_time = False
    if interim_counts:
        tuned, interim_counts, ran_out_of_time = _tune_until_decided(session, plan, tuned, stages, extent == WHOLE)
    extent = stages.fit_finish(list(tuned.values()), extent)
    optimizers = [TunedOptimizer(each.cut_to(extent), tunings) for each, tunings in tuned.values()]
    contestants = session.map_concurrently(lambda optimizer: finish_contestant(session, optimizer), optimizers)
    contestants = [
        _with_importances(session, contestant_plan.main, contestant)
        for contestant_plan, contestant in zip(plan.contestants, contestants, strict=True)
    ]
    comparison = _build_comparison(plan, contestants, interim_counts)
    stopped_at = comparison.tunings if ran_out_of_time else None
    return _with_remarks(plan, comparison, list(fairness.shortfalls(plan, extent, stopped_at, stages.cause)))


def run_contestant(session: Session, plan: ContestantPlan) -> Contestant:
    """Run one optimizer's tunings and fresh seeds as a comparison would, but with no other optimizer."""
    return finish_contestant(session, TunedOptimizer(plan, _run_tunings(session, plan.tunings)))


def _tune_all(session: Session, plans: Sequence[ContestantPlan]) -> dict[str, TunedOptimizer]:
    """Run the planned tunings of all optimizers at once, and return them by the contestant's name."""

    def tune(plan: ContestantPlan) -> list[Tuning]:
        with naming_variant(plan.main.variant):
            return _run_tunings(session, plan.tunings)

    all_tunings = session.map_concurrently(tune, plans)
    return {plan.name: TunedOptimizer(plan, tunings) for plan, tunings in zip(plans, all_tunings, strict=True)}


def _run_tunings(session: Session, plans: Sequence[StudyPlan]) -> list[Tuning]:
    """Run the tunings of one optimizer, a few at a time.

    Before a stored study is reused, it is checked by computing some of its runs again. If the optimizer is not
    compiled, that is too slow to do for every tuning. So if the first tuning is stored, it runs before the others, and
    they rely on the outcome of its check. `mark_same_code` records that they may do so in the next command.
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
    session: Session, plan: ComparisonPlan, tuned: dict[str, TunedOptimizer], stages: Stages, may_add_tunings: bool
) -> tuple[dict[str, TunedOptimizer], tuple[int, ...], bool]:
    """Carry out `tunings=auto`: test the results so far, add tunings of the optimizers that may yet win, and repeat.

    Each test is an interim analysis. The loop ends once the verdict is decided, `max_tunings` is reached or time runs
    short. `may_add_tunings` is false if a time limit has already cut the first tunings short.

    Returns:
        All tunings by optimizer, the number of tunings at each interim analysis that was made, and whether it ended
        for lack of time.
    """
    interim_counts = plan.interim_counts[:1]
    while True:
        verdict = judge(_interim_comparison(plan, tuned, interim_counts))
        counts_so_far = {name: len(tuned[name].tunings) for name in verdict.in_the_running}
        next_count, names_to_extend = next_interim_analysis(counts_so_far, plan.interim_counts)
        if not (names_to_extend and may_add_tunings):
            return tuned, interim_counts, bool(names_to_extend)
        labels = join_names([plan.options.display_name(name) for name in names_to_extend])
        session.progress.say(f"Still undecided, so adding tunings up to {next_count} each: {labels}")
        extended = _add_tunings(session, tuned, names_to_extend, next_count, stages)
        if extended is None:
            return tuned, interim_counts, True
        tuned = extended
        # An optimizer that only caught up with the others adds no analysis.
        analyses_made = max(len(interim_counts), plan.interim_counts.index(next_count) + 1)
        interim_counts = plan.interim_counts[:analyses_made]


def _interim_comparison(
    plan: ComparisonPlan, tuned: dict[str, TunedOptimizer], interim_counts: tuple[int, ...]
) -> Comparison:
    """Build a comparison of the tunings so far, with just enough in it for a verdict."""
    contestants = []
    for _, tunings in tuned.values():
        # A `Contestant` needs a best tuning, but the verdict does not depend on which one that is. So any tuning will
        # do that has `reruns`, which are its runs on fresh seeds.
        stand_in = next((tuning for tuning in tunings if tuning.reruns), tunings[0])
        contestants.append(Contestant(tuple(tunings), stand_in, stand_in.reruns))
    return _build_comparison(plan, contestants, interim_counts)


def _add_tunings(
    session: Session, tuned: dict[str, TunedOptimizer], names: Sequence[str], count: int, stages: Stages
) -> dict[str, TunedOptimizer] | None:
    """Tune the named optimizers until each has `count` tunings, and return the tunings of all optimizers.

    If time runs out first, the result is None. The runs that did finish stay in the store for the next command, but do
    not count in this command's verdict.
    """
    extended = dict(tuned)
    missing: list[tuple[str, StudyPlan]] = []
    for name in names:
        plan, tunings = tuned[name]
        studies = plan_contestant(plan.main, plan.seeds, count).tunings
        extended[name] = TunedOptimizer(dataclasses.replace(plan, tunings=studies), list(tunings))
        missing += [(name, study) for study in studies[len(tunings) :]]
    missing_studies = [study for _, study in missing]
    if not stages.is_timed:
        session.progress.expect(sum(study.runs for study in missing_studies))
    if stages.fit_studies(missing_studies, [plan for plan, _ in extended.values()], is_optional=True) != WHOLE:
        return None
    most_at_once = _TUNINGS_AT_ONCE * len(names)
    new_tunings = session.map_concurrently(lambda study: run_study(session, study), missing_studies, most_at_once)
    for (name, _), tuning in zip(missing, new_tunings, strict=True):
        extended[name].tunings.append(tuning)
    return extended


def _with_importances(session: Session, plan: StudyPlan, contestant: Contestant) -> Contestant:
    """Return the contestant with the importance of each searched hyperparameter, over the trials of all its tunings.

    The importances are cached in the store, because they take some tenths of a second for each optimizer.
    """

    def compute() -> dict[str, float]:
        score = ranking_metric(plan.spec.search)
        return estimate_importances(contestant.trials, contestant.study.searched, score).shares

    studies = [tuning.study for tuning in contestant.tunings]
    trials_hash = digest([(study.key, study.computation, len(study.trials)) for study in studies])[:12]
    path = session.study_folder(contestant.study.key) / "runs" / f"total-effects-{trials_hash}.json"
    return dataclasses.replace(contestant, importances=cached_json(path, "importances", compute))


def _build_comparison(
    plan: ComparisonPlan, contestants: Sequence[Contestant], interim_counts: tuple[int, ...]
) -> Comparison:
    """Put the contestants together with what the verdict and the report need to know about the task and the options."""
    problems = plan.problems
    problem = plan.contestants[0].main.problem  # any will do for the budget and the test rows, which all share
    options = plan.options
    run = plan.contestants[0].main.spec.run
    search = plan.contestants[0].main.spec.search
    descriptions = describe_tasks({options.display_name(each.name): each.main for each in plan.contestants})
    return Comparison(
        task=descriptions.task,
        source=descriptions.source,
        objective=descriptions.objective,
        notes=descriptions.notes,
        budget=run.budget(problem)
        if run.engine_kind.enforces_budget
        else Budget.from_reported_steps(_reported_steps(contestants)),
        cost=run.cost,
        search=search,
        level=options.level,
        resolution=max(each.resolution for each in problems.values()),
        contestants=dict(zip(problems, contestants, strict=True)),
        largest_class_share=problem.data.largest_class_share,
        test_rows=len(problem.data.test or ()),
        judge_by=options.judge_by,
        judge_direction=options.judge_direction,
        sampling={name: spec.sampling for name, spec in plan.specs.items() if spec.sampling},
        objective_rows=objective_sample_size(problem, run.job([])),
        labels=options.labels,
        margin=options.margin,
        budget_count=options.budget_count,
        looks=interim_counts,
        first_analysis_size=plan.interim_counts[0],
        seconds_are_comparable=len({spec.is_compiled for spec in plan.specs.values()}) == 1,
        variants=options.variants,
        tasks_differ=any(each is not problem for each in problems.values()),
    )


def _reported_steps(contestants: Sequence[Contestant]) -> Iterator[float]:
    """Yield every step at which a user's loop reported metrics in any run on a fresh seed."""
    for contestant in contestants:
        for run in contestant.fresh_runs:
            yield from run.trajectory.positions("steps").tolist()


def _with_remarks(plan: ComparisonPlan, comparison: Comparison, shortfalls: Sequence[Remark]) -> Comparison:
    """Return the comparison with its caveats on fairness, its hints on config keys, and any advice on the task.

    `shortfalls` are remarks on the work that a time limit left out. They become the first caveats.
    """
    contestants = list(comparison.contestants.values())
    comparison = dataclasses.replace(comparison, caveats=(*shortfalls, *fairness.caveats(plan, contestants)))
    hints = tuple(fairness.hints(plan, comparison))
    return dataclasses.replace(comparison, hints=hints, advice=_advice_on_task(plan, comparison))


def _advice_on_task(plan: ComparisonPlan, comparison: Comparison) -> str:
    """Return advice if some contestant mostly learned nothing or a rare class is never predicted, or else "".

    Where the contestants' tasks differ, it is about the first task that needs any, and says whose that is.
    """
    runs = runs_by_optimizer(comparison)
    names_by_problem: dict[Problem, list[str]] = {}
    for name in runs:
        names_by_problem.setdefault(plan.problems[name], []).append(name)
    for problem, names in names_by_problem.items():
        advice = _advice_on_problem(problem, [runs[name] for name in names], comparison.largest_class_share)
        # A key on the command line would not reach a variant that has its own value for it.
        own_keys = [key for name in names if name in comparison.variants for key in comparison.variants[name].keys]
        if not advice or any(f"{key}=" in advice for key in own_keys):
            continue
        if not comparison.tasks_differ:
            return advice
        return f"For {join_names([plan.options.display_name(name) for name in names])}: {advice}"
    return ""


def _advice_on_problem(
    problem: Problem, runs_by_contestant: Sequence[Sequence[RunResult]], largest_class_share: float | None
) -> str:
    """Return the advice for contestants that share a problem, given each one's runs on fresh seeds, or ""."""
    all_runs: list[RunResult] = []
    useless_runs: list[RunResult] = []
    for runs in runs_by_contestant:
        all_runs += runs
        if mostly_learned_nothing(runs, largest_class_share):
            useless_runs += runs
    if useless_runs:
        return suggest_fix(problem, useless_runs)
    return rare_class_warning(problem, "A typical run", all_runs) or ""

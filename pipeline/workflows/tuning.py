"""Tuning one optimizer, as the `tune` command does: one study, within any time limit, its model and report."""

import functools
import operator
from collections.abc import Callable
from typing import Any

from pipeline.analysis.outcomes import Tuning
from pipeline.config.hints import config_hints
from pipeline.config.specs import StudySpec
from pipeline.workflows.fairness import Shortfall
from pipeline.workflows.planning import WHOLE, Extent, RunRange, StudyPlan, plan_study
from pipeline.workflows.presenting import present_selection
from pipeline.workflows.schedule import Schedule
from pipeline.workflows.session import Session
from pipeline.workflows.stages import Stages
from pipeline.workflows.study_reports import PAGE, ReportOptions, StudyReport, publish_study
from pipeline.workflows.studying import run_study
from pipeline.workflows.warm_starting import warm_started
from tasks.messages import counted
from tasks.problem import Problem


def tune(session: Session, problem: Problem, spec: StudySpec) -> Tuning:
    """Plan one study, run it, and log the model of its selected hyperparameters."""
    _, cut_plan, tuning = _plan_and_run(session, problem, spec)
    return present_selection(session, cut_plan, tuning, list_best_trial=True)


def tune_and_report(
    session: Session, problem: Problem, spec: StudySpec, options: ReportOptions
) -> tuple[Tuning, StudyReport]:
    """Do the work of the `tune` command, which is that of `tune` and the study's report."""
    plan, cut_plan, tuning = _plan_and_run(session, problem, spec)
    page = PAGE if options.has_page else ""
    # Logging the model mostly waits for MLflow, so the report is drawn meanwhile.
    steps: list[Callable[[], Any]] = [
        functools.partial(present_selection, session, cut_plan, tuning, list_best_trial=True, report=page),
        functools.partial(publish_study, session, plan, tuning, options),
    ]
    tuning, report = session.map_concurrently(operator.call, steps)
    return tuning, report


def _plan_and_run(session: Session, problem: Problem, spec: StudySpec) -> tuple[StudyPlan, StudyPlan, Tuning]:
    """Run a study, and return its whole plan, the part of that plan for which there was time, and the result."""
    for message in config_hints(spec.run, spec.search):
        session.progress.say(message)
    (plan,) = warm_started(session, [plan_study(problem, spec)])
    stages = Stages(session, Schedule(session), spec.search.timeout)
    least, most = plan.run_range
    # The model needs no run of its own if the best trial is the one that is selected.
    session.progress.say(RunRange(least, most + plan.model_runs).announcement(stages.is_timed))
    session.progress.expect(0 if stages.is_timed else plan.runs + plan.model_runs)
    extent = stages.fit_studies([plan])
    cut_plan = plan.cut_to(extent)
    tuning = run_study(session, cut_plan)
    if extent != WHOLE:
        session.progress.say(_describe_shortfall(plan, extent, stages.cause))
    return plan, cut_plan, tuning


def _describe_shortfall(plan: StudyPlan, extent: Extent, cause: str) -> Shortfall:
    """Return a sentence on the work that a study had no time for, blaming the config key `cause`.

    `extent` has the number of trials, rounds or seeds that each stage got, or None for a stage that is complete.
    """
    parts = []
    trials = plan.trials if extent.trials is None else extent.trials
    if extent.trials is not None:
        parts.append(f"ended the study after {trials} of {plan.trials} trials")
    if extent.rounds == 0:
        parts.append("left no time to confirm the best trial on further seeds")
    elif extent.rounds:
        parts.append(f"ended the confirmation after {counted(extent.rounds, 'round')}")
    if extent.study_seeds is not None:
        parts.append(f"left time for {extent.study_seeds} of {plan.fresh_seeds_after(trials)} fresh seeds")
    if cause != "time_limit" and parts[1:]:  # search.timeout cuts only the trials
        parts[1] = f"time_limit {parts[1]}"
    return Shortfall(f"{cause} {', and '.join(parts)}", "the same command goes on from there", form="{}; {}")

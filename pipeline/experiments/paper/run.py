"""The `paper` command from start to end: run the experiments, judge the claims, and write the report.

The work goes in stages. A stage is the panels of one experiment on one data set.
"""

import dataclasses
import shutil
import time
from pathlib import Path

from pipeline.analysis.statistics import seeds_needed
from pipeline.config.comparison import CompareOptions
from pipeline.experiments.paper import document
from pipeline.experiments.paper.claims import judge_claims
from pipeline.experiments.paper.evidence import Claim
from pipeline.experiments.paper.options import EXPERIMENTS_WITH_PANELS, PaperOptions
from pipeline.experiments.paper.panels import Panel, build_panels
from pipeline.experiments.paper.theory import TheoryResult, run_theory
from pipeline.search.proposals import total_trials
from pipeline.search.space import space_for
from pipeline.storage.store import digest, locked
from pipeline.tracking.entries import EntryBuilder, combined_computation_id, parent_entry, rerun_entries
from pipeline.tracking.recorder import record_group
from pipeline.workflows.comparing import compare, run_contestant
from pipeline.workflows.planning import plan_comparison, plan_contestant, plan_study
from pipeline.workflows.publishing import publish
from pipeline.workflows.session import Session
from tasks.errors import InputError, MissingData
from tasks.load import load
from tasks.messages import format_rough_duration
from tasks.problem import Problem

_Stage = list[Panel]


def reproduce(session: Session, options: PaperOptions) -> tuple[list[Claim], Path]:
    """Run the requested experiments of the SVRG paper, and return its claims with verdicts and the report's path.

    The work is split into stages. A stage is the panels (plots) of one experiment on one data set.
    """
    session.progress.advise("")  # a study's advice is about keys that this command does not have
    tunings_needed = seeds_needed(1, options.level)
    if 1 < options.tunings < tunings_needed:
        session.progress.say(
            f"With {options.tunings} tunings no panel can be for or against a claim; "
            f"that takes {tunings_needed} or more"
        )
    stages = [
        build_panels(options, experiment, task)
        for experiment in EXPERIMENTS_WITH_PANELS
        for task in options.tasks(experiment)
    ]
    costs = _find_data_and_costs(session, stages, options)
    theory = None
    if options.tasks("theory"):
        session.progress.say("First the theorem, on synthetic data")
        theory = run_theory(session, options)
    elif not any(costs):  # a stage costs 0 if its data is missing, so there is nothing to run
        raise InputError(stages[0][0].missing)
    _run_stages(session, [(stage, cost) for stage, cost in zip(stages, costs, strict=True) if cost], options)

    panels = [panel for stage in stages for panel in stage]
    claims = judge_claims(panels, theory, options.level)
    report = _write_and_record_report(session, panels, theory, claims, options)
    return document.requested_claims(claims, options), report


def _write_and_record_report(
    session: Session, panels: list[Panel], theory: TheoryResult | None, claims: list[Claim], options: PaperOptions
) -> Path:
    """Write the report into the store, log it to MLflow, and return the path of the report.md that the user gets."""
    contestants = [contestant for panel in panels for contestant in panel.contestants.values()]
    studies = [(contestant.study.key, contestant.params) for contestant in contestants]
    config = dataclasses.asdict(options)
    if options.tunings == 1:
        del config["tunings"]  # so that the key is the same as before this option existed
    key = f"paper-{digest([config, studies])[:12]}"
    folder = session.store / "paper" / key
    with locked(folder):
        report_folder = folder / "report"
        shutil.rmtree(report_folder, ignore_errors=True)
        document.write(report_folder, panels, theory, claims, options)
        computation = combined_computation_id(contestant.chosen for contestant in contestants)
        if theory:
            computation += theory.computation
        parent = parent_entry("paper", key, "the paper's claims", config, computation)
        record_group(session.recorder, "paper", dataclasses.replace(parent, files=report_folder))
        # `deliver` copies the report to the user's `out=` folder, if there is one, and returns where to find it.
        return session.deliver(report_folder) / "report.md"


def _find_data_and_costs(session: Session, stages: list[_Stage], options: PaperOptions) -> list[float]:
    """Load each stage's data before anything runs, and return the stages' estimated costs.

    A stage is the panels (plots) of one experiment on one data set. If its data is missing, its cost is 0, and the
    reason is stored in each panel's `missing`.
    """
    reason_by_task: dict[str, str] = {}
    costs = []
    for stage in stages:
        task = stage[0].task
        problem = None
        if task not in reason_by_task:
            try:
                problem = _load_problem(session, stage[0])
            except MissingData as error:
                reason_by_task[task] = str(error)
                session.progress.say(f"{task} is left out: {error}")
        for panel in stage:
            panel.missing = reason_by_task.get(task, "")
        costs.append(_estimate_cost(problem, stage, options.seeds) if problem else 0.0)
    return costs


def _estimate_cost(problem: Problem, stage: _Stage, seeds: int) -> float:
    """Return a rough estimate of the nanoseconds needed for a stage, which is one experiment on one data set.

    The constants are approximate, since only the ratios between stages are used, to show the time left.
    `fresh_run_weight` is the cost of a run on a fresh seed relative to `cost_per_pass`.
    """
    features = problem.data.train.features
    if problem.spec.is_linear:
        cost_per_pass = 3 * problem.rows + 0.28 * features.nnz + 16 * features.shape[1]
        fresh_run_weight = 8.0
    else:
        cost_per_pass = problem.rows * (300 + 0.1 * features[0].size)
        fresh_run_weight = 1.5
    specs = [spec for panel in stage for spec in panel.specs.values()]
    trials = max(total_trials(spec, space_for(problem, spec.run, spec.search)) for spec in specs)
    recording = 3e8 + 2e6 * trials
    training = specs[0].run.passes * cost_per_pass * (2 * trials + fresh_run_weight * seeds)
    return len(specs) * (recording + training)


def _run_stages(session: Session, stages: list[tuple[_Stage, float]], options: PaperOptions) -> None:
    """Run each stage (one experiment on one data set) in turn, and tell the user roughly how much time is left.

    Each stage comes with an estimated cost. The time left is extrapolated from the seconds that the costs so far took.
    """
    cost_left = sum(cost for _, cost in stages)
    cost_computed = 0.0
    seconds = 0.0
    session.progress.restart()
    for number, (stage, cost) in enumerate(stages, 1):
        experiment = stage[0].experiment
        message = f"Part {number} of {len(stages)}: {experiment.replace('_', ' ')} on {stage[0].data}"
        if cost_computed:
            message += f"; about {format_rough_duration(cost_left * seconds / cost_computed)} left in all"
        session.progress.say(message)
        started = time.monotonic()
        if experiment == "accuracy":
            _compare_losses(session, stage, options)
        else:
            _compare_optimizers(session, stage, options)
        cost_left -= cost
        runs_computed = session.progress.restart()
        if runs_computed:  # a stage that was found in the store says nothing about speed
            cost_computed += cost
            seconds = seconds + time.monotonic() - started


def _load_problem(session: Session, panel: Panel) -> Problem:
    """Load the task of a panel's first study. Its other studies have the same data."""
    first_spec = next(iter(panel.specs.values()))
    return load(first_spec.run.task, session.options.data_dir)


def _note_data(panel: Panel, problem: Problem) -> None:
    """Fill in the fields of a panel that describe its data."""
    panel.source = problem.data.source
    panel.test_rows = len(problem.data.test or ())


def _compare_losses(session: Session, stage: _Stage, options: PaperOptions) -> None:
    """Tune and run SVRG with each loss function in each panel (plot), and log the results to MLflow.

    The results are also stored in each panel's `contestants`, by the name of the loss.
    """
    problems: dict[tuple[Panel, str], Problem] = {}
    for panel in stage:
        loaded = _load_problem(session, panel)
        _note_data(panel, loaded)
        for loss, spec in panel.specs.items():
            problems[panel, loss] = Problem(spec.run.task, loaded.data)
    plans = [
        plan_contestant(plan_study(problem, panel.specs[loss]), options.seeds, options.tunings)
        for (panel, loss), problem in problems.items()
    ]
    session.progress.expect(sum(plan.runs for plan in plans))
    contestants = session.map_concurrently(lambda plan: run_contestant(session, plan), plans)
    for (panel, loss), contestant in zip(problems, contestants, strict=True):
        panel.contestants[loss] = contestant
    for panel in stage:
        _record_losses(session, panel, {loss: problems[panel, loss] for loss in panel.specs}, options.seeds)


def _record_losses(session: Session, panel: Panel, problem_by_loss: dict[str, Problem], seeds: int) -> None:
    """Log a panel of the accuracy experiment as one MLflow run, with each loss's runs on fresh seeds as children."""
    contestants = panel.contestants.values()
    studies = [contestant.study.key for contestant in contestants]
    selected_params = [contestant.params for contestant in contestants]
    key = f"losses-{digest([studies, seeds, selected_params])[:12]}"
    name = f"losses, {panel.condition}"
    computation = combined_computation_id(contestant.chosen for contestant in contestants)
    parent = parent_entry("losses", key, name, {"studies": studies}, computation, data=panel.source)
    children = []
    for loss, spec in panel.specs.items():
        builder = EntryBuilder(problem_by_loss[loss], spec.run)
        children += rerun_entries(parent, loss, builder, panel.contestants[loss].reruns)
    with locked(session.store / "paper"):
        record_group(session.recorder, panel.data, parent, children)


def _compare_optimizers(session: Session, stage: _Stage, options: PaperOptions) -> None:
    """Run each panel as a comparison of its optimizers, publish it, and put the results into the panel.

    The panels (plots) differ only in the L2 penalty λ. That is a hyperparameter of each trial, so the task's data is
    loaded once for all of them.
    """
    problem = _load_problem(session, stage[0])
    compare_options = CompareOptions(seeds=options.seeds, level=options.level, tunings=options.tunings)
    plans = [plan_comparison(problem, [*panel.specs.values()], compare_options, with_defaults=False) for panel in stage]
    session.progress.expect(sum(plan.runs for plan in plans))
    comparisons = session.map_concurrently(lambda plan: compare(session, plan), plans)
    for panel, plan, comparison in zip(stage, plans, comparisons, strict=True):
        _note_data(panel, problem)
        published, _ = publish(session, plan, comparison)
        panel.contestants = published.contestants

"""Run the experiments a data set at a time, then draw and judge what has run."""

import dataclasses
import shutil
import time
from pathlib import Path

from pipeline.analysis.statistics import seeds_needed
from pipeline.config.comparison import CompareOptions
from pipeline.experiments.paper import document
from pipeline.experiments.paper.claims import judge_claims
from pipeline.experiments.paper.evidence import Claim
from pipeline.experiments.paper.options import EXPERIMENTS, PaperOptions
from pipeline.experiments.paper.panels import Panel, panels_of
from pipeline.experiments.paper.theory import run_theory
from pipeline.search.proposals import total_trials
from pipeline.search.space import space_for
from pipeline.storage.store import digest, locked
from pipeline.tracking.entries import EntryBuilder, computation_of, parent_entry
from pipeline.tracking.groups import record_group, reruns
from pipeline.workflows.comparing import compare, contend
from pipeline.workflows.planning import plan_comparison, plan_contestant, plan_study
from pipeline.workflows.publishing import publish
from pipeline.workflows.session import Session
from tasks.errors import InputError, MissingData
from tasks.load import load
from tasks.messages import roughly
from tasks.problem import Problem


def reproduce(session: Session, options: PaperOptions) -> tuple[list[Claim], Path]:
    """The claims of the experiments that were asked for, and the report's path."""
    session.progress.advise("")  # a study's advice is about keys that this command does not have
    if 1 < options.tunings < (needed := seeds_needed(1, options.level)):
        session.progress.say(
            f"With {options.tunings} tunings no panel can be for or against a claim; that takes {needed} or more"
        )
    stages = [panels_of(options, name, task) for name in EXPERIMENTS[1:] for task in options.tasks(name)]
    costs = _survey(session, stages, options)
    theory = None
    if options.tasks("theory"):
        session.progress.say("First the theorem, on synthetic data")
        theory = run_theory(session, options)
    elif not any(costs):
        raise InputError(stages[0][0].missing)
    _run_stages(session, [(stage, cost) for stage, cost in zip(stages, costs, strict=True) if cost], options)

    panels = [panel for stage in stages for panel in stage]
    claims = judge_claims(panels, theory, options.level)
    studies = [(each.study.key, each.params) for panel in panels for each in panel.contestants.values()]
    config = {key: value for key, value in dataclasses.asdict(options).items() if (key, value) != ("tunings", 1)}
    key = f"paper-{digest([config, studies])[:12]}"
    folder = session.store / "paper" / key
    with locked(folder):
        report = folder / "report"
        shutil.rmtree(report, ignore_errors=True)
        document.write(report, panels, theory, claims, options)
        computation = computation_of(each.chosen for panel in panels for each in panel.contestants.values())
        computation += theory.computation if theory else ""
        parent = parent_entry("paper", key, "the paper's claims", config, computation)
        record_group(session.recorder, "paper", dataclasses.replace(parent, files=report))
        out = session.deliver(report)
    return document.asked_for(claims, options), out / "report.md"


def _survey(session: Session, stages: list[list[Panel]], options: PaperOptions) -> list[float]:
    """Find out now which data is missing, and how costly each stage is. A stage without data costs 0."""
    missing: dict[str, str] = {}
    costs = []
    for stage in stages:
        task = stage[0].task
        spec = next(iter(stage[0].specs.values()))
        try:
            problem = None if task in missing else load(spec.run.task, session.options.data_dir)
        except MissingData as error:
            problem = None
            missing[task] = str(error)
            session.progress.say(f"{task} is left out: {error}")
        for panel in stage:
            panel.missing = missing.get(task, "")
        costs.append(_cost(problem, stage, options.seeds) if problem else 0.0)
    return costs


def _cost(problem: Problem, stage: list[Panel], seeds: int) -> float:
    """Roughly in nanoseconds. Only the ratios between stages count, for the time left."""
    features = problem.data.train.features
    if problem.spec.is_linear:
        trial = 3 * problem.rows + 0.28 * features.nnz + 16 * features.shape[1]
        rerun = 8.0
    else:
        trial = problem.rows * (300 + 0.1 * features[0].size)
        rerun = 1.5
    specs = [spec for panel in stage for spec in panel.specs.values()]
    trials = max(total_trials(spec, space_for(problem, spec.run, spec.search)) for spec in specs)
    recording = 3e8 + 2e6 * trials
    return len(specs) * (recording + specs[0].run.passes * trial * (2 * trials + rerun * seeds))


def _run_stages(session: Session, stages: list[tuple[list[Panel], float]], options: PaperOptions) -> None:
    left = sum(cost for _, cost in stages)
    computed = 0.0
    seconds = 0.0
    session.progress.restart()
    for number, (stage, cost) in enumerate(stages, 1):
        estimate = f"; about {roughly(left * seconds / computed)} left in all" if computed else ""
        what = f"{stage[0].experiment.replace('_', ' ')} on {stage[0].data}"
        session.progress.say(f"Part {number} of {len(stages)}: {what}{estimate}")
        started = time.monotonic()
        (_run_losses if stage[0].experiment == "accuracy" else _run_optimizers)(session, stage, options)
        left -= cost
        if session.progress.restart():  # a stage that was found in the store says nothing about speed
            computed = computed + cost
            seconds = seconds + time.monotonic() - started


def _load(session: Session, panel: Panel) -> Problem:
    problem = load(next(iter(panel.specs.values())).run.task, session.options.data_dir)
    panel.source = problem.data.source
    panel.test_rows = len(problem.data.test or ())
    return problem


def _run_losses(session: Session, stage: list[Panel], options: PaperOptions) -> None:
    data = {panel: _load(session, panel).data for panel in stage}
    problems = {(p, loss): Problem(spec.run.task, data[p]) for p in stage for loss, spec in p.specs.items()}
    plans = [
        plan_contestant(plan_study(problems[p, loss], p.specs[loss]), options.seeds, options.tunings)
        for p, loss in problems
    ]
    session.progress.expect(sum(plan.runs for plan in plans))
    contestants = session.together(lambda plan: contend(session, plan), plans)
    for (panel, loss), contestant in zip(problems, contestants, strict=True):
        panel.contestants[loss] = contestant
    for panel in stage:
        studies = [contestant.study.key for contestant in panel.contestants.values()]
        key = f"losses-{digest([studies, options.seeds, [each.params for each in panel.contestants.values()]])[:12]}"
        name = f"losses, {panel.setting}"
        computation = computation_of(each.chosen for each in panel.contestants.values())
        parent = parent_entry("losses", key, name, {"studies": studies}, computation, data=panel.source)
        children = []
        for loss, spec in panel.specs.items():
            builder = EntryBuilder(problems[panel, loss], spec.run)
            children += reruns(parent, loss, builder, panel.contestants[loss].reruns)
        with locked(session.store / "paper"):
            record_group(session.recorder, panel.data, parent, children)


def _run_optimizers(session: Session, stage: list[Panel], options: PaperOptions) -> None:
    """The panels differ only in λ, which belongs to the trials, so one problem serves them all."""
    problem = _load(session, stage[0])
    how = CompareOptions(seeds=options.seeds, level=options.level, tunings=options.tunings)
    plans = [plan_comparison(problem, [*panel.specs.values()], how, with_defaults=False) for panel in stage]
    session.progress.expect(sum(plan.runs for plan in plans))
    comparisons = session.together(lambda plan: compare(session, plan), plans)
    for panel, plan, comparison in zip(stage, plans, comparisons, strict=True):
        panel.source = stage[0].source
        panel.test_rows = stage[0].test_rows
        panel.contestants = publish(session, plan, comparison)[0].contestants

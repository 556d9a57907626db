"""Tune each optimizer on an equal budget, rerun the winners on fresh seeds, and report."""

import dataclasses
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field, PositiveInt

from pipeline.analysis.judging import judge
from pipeline.analysis.outcomes import Comparison, Contender
from pipeline.config.specs import StudySpec
from pipeline.report.pages import write_report, write_summary
from pipeline.report.style import colour
from pipeline.report.wording import state
from pipeline.search.proposals import total_trials
from pipeline.search.space import space_for
from pipeline.storage.store import FORMAT, digest, locked, slug, write_json
from pipeline.tracking.comparisons import record_report, record_reruns
from pipeline.workflows import results
from pipeline.workflows.saved_runs import detailed_runs
from pipeline.workflows.session import Session
from pipeline.workflows.tuning import tune
from tasks.losses import LOSSES
from tasks.options.checking import checked_dataclass
from tasks.problem import Problem
from tasks.spec import TaskSpec


@checked_dataclass
class CompareOptions:
    seeds: PositiveInt = 10
    level: Annotated[float, Field(gt=0, lt=1)] = 0.05


def fresh_seeds(root: int, count: int) -> list[int]:
    """Seeds that tuning on `root` never saw. A longer list begins with the shorter one."""
    first = int(np.random.SeedSequence(root).generate_state(1)[0]) % 10**9
    return [seed for seed in range(first, first + count + 1) if seed != root][:count]


def contend(session: Session, problem: Problem, spec: StudySpec, seeds: int) -> Contender:
    """A study, and its winner on fresh seeds."""
    study = tune(session, problem, spec)
    if study.best is None:
        return Contender(study, ())
    fresh, folder = fresh_seeds(spec.run.seed, seeds), session.study_folder(study.key)
    with locked(folder / "runs"):
        return Contender(study, tuple(detailed_runs(session, problem, spec.run, study.best.params, fresh, folder)))


def with_equal_trials(problem: Problem, specs: Sequence[StudySpec]) -> list[StudySpec]:
    """Grids differ in size between optimizers. The smaller ones get finer in α until they match the largest."""
    trials = max(total_trials(spec, space_for(problem, spec.run, spec.search)) for spec in specs)
    return [dataclasses.replace(spec, search=dataclasses.replace(spec.search, trials=trials)) for spec in specs]


def compare(session: Session, problem: Problem, specs: Sequence[StudySpec], options: CompareOptions) -> Comparison:
    """The specs differ only in their optimizer. The comparison itself is recorded by `publish`."""
    equal = with_equal_trials(problem, specs)
    contenders = session.together(lambda spec: contend(session, problem, spec, options.seeds), equal)
    run, search = specs[0].run, specs[0].search
    return Comparison(
        task=run.task.name,
        source=problem.data.source,
        objective=describe_objective(run.task),
        notes=problem.data.notes,
        passes=run.passes,
        cost=run.cost,
        criterion="validation_accuracy" if search.uses_validation else search.criterion,
        target=search.target,
        level=options.level,
        resolution=problem.resolution,
        contenders={contender.study.optimizer: contender for contender in contenders},
    )


def publish(
    session: Session, problem: Problem, specs: Sequence[StudySpec], comparison: Comparison
) -> tuple[Comparison, Path]:
    """Record the reruns and write the report. Returns the comparison with its run IDs, and the report's folder."""
    parts = [(c.study.key, len(c.study.trials), len(c.reruns)) for c in comparison.contenders.values()]
    key = f"{slug(comparison.task)}-{digest([parts, comparison.level])[:12]}"
    folder = session.store / "comparisons" / key
    runs = {spec.run.optimizer.name: spec.run for spec in specs}
    with locked(folder):
        group, recorded = session.tracking.call(
            lambda client: record_reruns(client, problem, runs, comparison, key)
        ).result()
        statement, report = state(recorded, judge(recorded)), folder / "report"
        shutil.rmtree(report, ignore_errors=True)
        write_report(recorded, report)
        write_json(report / "result.json", _result(recorded))
        colours = {name: colour(name) for name in recorded.contenders}
        session.tracking.call(
            lambda client: record_report(client, group, recorded, report, statement.text, colours)
        ).result()
    return recorded, report


def compare_and_report(
    session: Session,
    problems: Sequence[Problem],
    specs_by_task: Sequence[Sequence[StudySpec]],
    options: CompareOptions,
) -> tuple[list[Comparison], Path]:
    """One comparison per problem, and the page to open: its report, or for several their summary."""
    work = list(zip(problems, specs_by_task, strict=True))
    computed = session.together(lambda each: compare(session, *each, options), work)
    published = [publish(session, *each, comparison) for each, comparison in zip(work, computed, strict=True)]
    comparisons = [comparison for comparison, _ in published]
    if len(published) == 1:
        report = published[0][1]
        if (out := session.out(report)) != report:
            shutil.copytree(report, out, dirs_exist_ok=True)
        return comparisons, out / "report.html"
    keys = [report.parent.name for _, report in published]
    out = session.out(session.store / "comparisons" / f"summary-{digest(keys)[:12]}")
    for key, (_, report) in zip(keys, published, strict=True):
        shutil.copytree(report, out / key, dirs_exist_ok=True)
    tasks = {comparison.task: _result(comparison) for comparison in comparisons}
    write_json(out / "result.json", {"format": FORMAT, "tasks": tasks})
    return comparisons, write_summary(
        comparisons, out, {task: f"{key}/report.html" for task, key in zip(tasks, keys, strict=True)}
    )


def _result(comparison: Comparison) -> results.Json:
    verdict = judge(comparison)
    statement = state(comparison, verdict)
    words = {"text": statement.text, "headline": statement.headline, "details": list(statement.details)}
    return results.of_comparison(comparison) | {"verdict": words | verdict.as_json()}


def describe_objective(task: TaskSpec) -> str:
    if not task.is_linear:
        parts = [f"{task.model} net"]
    elif LOSSES[task.loss].uses_smoothing:
        parts = [f"{task.loss} loss (smoothing {task.smoothing:g})"]
    else:
        parts = [f"{task.loss} loss"]
    parts.append("λ searched" if task.l2 is None else f"λ = {task.l2:g}")
    if task.flip:
        parts.append(f"{task.flip:.1%} of training labels flipped")
    return ", ".join(parts)

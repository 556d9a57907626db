"""The outputs of `tune` beside result.json: the study's report, selected.yaml and trials.csv."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from pipeline.analysis import metrics
from pipeline.analysis.importance import estimate_importances
from pipeline.analysis.outcomes import Study, Tuning
from pipeline.config.optimizer import Params
from pipeline.config.specs import RunSpec
from pipeline.engines.measuring import objective_sample_size
from pipeline.report.pages import study_page
from pipeline.report.study_files import write_selected_yaml, write_trials_csv
from pipeline.report.study_findings import StudyFindings
from pipeline.report.wording import objective_sample_note, printable
from pipeline.search.proposals import distributions
from pipeline.search.ranked_study import Distributions
from pipeline.storage import addresses
from pipeline.storage.store import copy_report, locked
from pipeline.tracking.study_reports import upload_report
from pipeline.workflows import advice
from pipeline.workflows.planning import StudyPlan
from pipeline.workflows.session import Session
from pipeline.workflows.task_descriptions import describe_objective
from tasks.problem import Problem

PAGE = "report.html"


class ReportOptions(NamedTuple):
    """What the caller of `tune` decides about the report."""

    has_page: bool  # the config key `report`
    train_command: Callable[[Params], str] = lambda _: ""  # gives the command that trains with these hyperparameters


class Page(NamedTuple):
    """A study's page. With report=false it has neither a path nor any text."""

    path: Path | None = None
    html: str = ""


class StudyReport(NamedTuple):
    """A study's report, once it is written."""

    findings: StudyFindings
    page: Page
    distributions: Distributions  # of the searched hyperparameters, for an Optuna study of the trials


def publish_study(session: Session, plan: StudyPlan, tuning: Tuning, options: ReportOptions) -> StudyReport:
    """Write a study's files into its folder and into `out=`, in place of earlier ones, and upload them to MLflow.

    Without a page, nothing is uploaded.
    """
    findings = _findings(plan, tuning, options)
    study_folder = session.study_folder(tuning.study.key)
    html = ""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "report")  # copying passes on a folder's mode, and that of `scratch` is private
        folder.mkdir()
        write_trials_csv(findings, folder / "trials.csv")
        if tuning.recommended:
            write_selected_yaml(tuning.recommended.params, folder / "selected.yaml")
        if options.has_page:
            html = study_page(findings)
            (folder / PAGE).write_text(html, encoding="utf-8", errors="replace")
            session.recorder.call(upload_report, tuning.study.run_id, folder, len(tuning.study.trials)).result()
        with locked(study_folder):
            for destination in {study_folder, session.out(study_folder)}:
                copy_report(folder, destination)
    page = Page(session.out(study_folder) / PAGE, html) if html else Page()
    return StudyReport(findings, page, distributions(plan.space))


def training_notes(problem: Problem, spec: RunSpec) -> list[str]:
    """Return a line on how batches are sampled and whether the objective is measured on a sample, in a list.

    The list is empty if neither applies.
    """
    sentences = []
    if spec.sampling:
        sentences.append(f"Training: {spec.optimizer.method.way_of_sampling.description}.")
    sentences += objective_sample_note(objective_sample_size(problem, spec.job([])))
    return [" ".join(sentences)] if sentences else []


def _findings(plan: StudyPlan, tuning: Tuning, options: ReportOptions) -> StudyFindings:
    """Collect what the report needs to know of a study and its plan."""
    problem = plan.problem
    selection = tuning.recommended
    budget_axis = plan.spec.run.budget(problem).axis
    score = metrics.ranking_metric(plan.spec.search, budget_axis)
    return StudyFindings(
        tuning=tuning,
        task=problem.spec.name,
        description=tuple(map(printable, _describe_task(plan))),
        goal=plan.spec.search.goal,
        score=score,
        importances=estimate_importances(tuning.study.trials, tuning.study.searched, score),
        curve=_drawn_curve(plan, tuning.study),
        budget_axis=budget_axis,
        planned_trials=plan.trials,
        more_trials=_more_trials(plan, tuning.study),
        largest_class_share=problem.data.largest_class_share,
        warning=advice.tuning_warning(problem, tuning),
        train_command=addresses.scrub(options.train_command(selection.params)) if selection else "",
    )


def _describe_task(plan: StudyPlan) -> list[str]:
    """Return sentences on the data, the objective, the budget and the training."""
    problem = plan.problem
    budget = plan.spec.run.budget(problem)
    if budget.is_reported:  # a user's loop, which has its own data, objective and budget
        return [f"Data: {problem.data.source}."]
    first = f"Data: {problem.data.source}. Objective: {describe_objective(plan)}. Budget: {budget}."
    return [" ".join([first, *training_notes(problem, plan.spec.run)]), *problem.data.notes]


def _drawn_curve(plan: StudyPlan, study: Study) -> metrics.Metric:
    """Return the metric whose curves the report draws: the one that was tuned on, if the trials have its curve."""
    search = plan.spec.search
    is_stored = any(search.tuned_curve in trial.trajectory.curves for trial in study.trials)
    return metrics.named_metric(search.tuned_curve if is_stored else "objective", search.goal)


def _more_trials(plan: StudyPlan, study: Study) -> str:
    """Return the override that searches further, or "" if it has tried every combination."""
    if len({repr(trial.params) for trial in study.trials}) >= plan.space.size:
        return ""
    if plan.spec.search.sampler == "grid":  # more trials do not make a grid finer
        return "search=tpe"
    return f"search.trials={2 * len(study.trials)}"

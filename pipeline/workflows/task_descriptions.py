"""The words with which a report describes its task, whose model or loss may differ between variants."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from pipeline.report.wording import join_names
from pipeline.workflows.planning import StudyPlan
from tasks.losses import LOSSES
from tasks.models import MODULES


class TaskDescriptions(NamedTuple):
    """The fields of the same names in a `Comparison`."""

    task: str
    source: str
    objective: str
    notes: tuple[str, ...]


def describe_tasks(studies: Mapping[str, StudyPlan]) -> TaskDescriptions:
    """Describe the contestants' tasks, given a study of each by label. What holds only for some says for whom."""
    problems = {label: study.problem for label, study in studies.items()}
    objectives = _holders((label, describe_objective(study)) for label, study in studies.items())
    notes = _holders((label, note) for label, problem in problems.items() for note in problem.data.notes)
    if len(objectives) == 1:
        (objective,) = objectives
    else:
        objective = "; ".join(f"{text} for {join_names(labels)}" for text, labels in objectives.items())
    return TaskDescriptions(
        # A loop that comes without a task's file is named after its function.
        task=" vs ".join(dict.fromkeys(problem.spec.name for problem in problems.values())),
        source=join_names(list(dict.fromkeys(problem.data.source for problem in problems.values()))),
        objective=objective,
        notes=tuple(
            note if set(labels) == set(problems) else f"For {join_names(labels)}: {note}"
            for note, labels in notes.items()
        ),
    )


def _holders(labelled_texts: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """Return, for each different text, the labels that come with it."""
    holders: dict[str, list[str]] = {}
    for label, text in labelled_texts:
        holders.setdefault(text, []).append(label)
    return holders


def describe_objective(study: StudyPlan) -> str:
    """Describe what a study's task minimizes, as in "sigmoid loss, λ = 0.0001"."""
    task = study.problem.spec
    searched = [axis.name.removeprefix("task.") for axis in study.space.axes if axis.part == "task"]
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
    if searched:  # the values in parentheses are then only defaults
        parts = [parts[0].partition(" (")[0], f"{' and '.join(searched)} searched"]
    parts.append("λ searched" if task.l2 is None else f"λ = {task.l2:g}")
    if task.class_weight:
        parts.append("weighted classes")
    if task.flip:
        parts.append(f"{task.flip:.1%} of training labels flipped")
    return ", ".join(parts)

"""Conversions from what earlier releases wrote into MLflow, a journal or a study's folder to the current formats."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pipeline.config.specs import RunSpec
from pipeline.engines.jobs import Trajectory
from pipeline.releases import keys
from tasks.problem import Problem
from tasks.user_code.hashing import code_hashes

Json = dict[str, Any]


def upgrade_run_config(config: Json) -> Json:
    """Return a recorded run's config without a field of release d3cd7ff that only repeats the run's engine tag."""
    return {key: value for key, value in config.items() if key != "stays_on_autograd"}


def with_recorded_engine(run: RunSpec, engine: str | None) -> RunSpec:
    """Return the spec of a recorded run, changed so that it runs on the same engine as it did then.

    `engine` is the run's MLflow tag. Release 72bfd2d wrote none, so its engine is inferred from the methods that it
    could compile. Releases 72bfd2d and d3cd7ff ran a compiled engine on the CPU, whatever `device` said.
    """
    if engine is None:
        engine = "autograd" if run.engine == "torch" or keys.was_on_autograd(run) else "compiled"
    if run.engine_kind.delegates_training:
        return run
    if engine == "autograd":
        return dataclasses.replace(run, engine="torch", optimizer=run.optimizer.in_torch)
    return dataclasses.replace(run, device="cpu")


def comparable_code_hashes(environment: Mapping[str, str], run: RunSpec) -> dict[str, str]:
    """Hash the user's code in the same way as the release that recorded `environment` did."""
    return code_hashes(run.outside_code) if "revision" in environment else keys.file_hashes(run)


def may_be_unrecorded(metric: str) -> bool:
    """Return whether an old record may lack this metric. Release 72bfd2d measured no test or validation loss."""
    return metric.endswith("_loss")


def upgrade_trajectory(stored: Trajectory) -> Trajectory:
    """Return a stored trajectory, with `is_reported` set if it is from a user's training loop.

    Release dc1156b did not store that flag. Its runs of a loop are those with a curve of steps but none of passes.
    """
    if not stored.is_reported and "steps" in stored.curves and "passes" not in stored.curves:
        return dataclasses.replace(stored, is_reported=True)
    return stored


def has_validation_curves(trajectory: Trajectory) -> bool:
    """Return whether a stored run has its validation metrics at every evaluation point.

    Earlier releases kept no curve of the validation accuracy, and for a trial none of the validation loss.
    """
    has_accuracy = trajectory.validation_accuracy is not None or "test_accuracy" in trajectory.curves
    curve = "validation_accuracy" if has_accuracy else "validation_loss"
    return curve in trajectory.curves


def reading_corrections(problem: Problem, engine: str | None) -> list[str]:
    """Explain why a table's data may have changed since a run of release 72bfd2d, which has no `engine` tag.

    That release read identifiers, percentages and some labels differently. The data's notes say how they are read now.
    """
    if engine is not None or problem.spec.data != "file":
        return []
    return [f"the reading of tables was corrected; today: {note}" for note in problem.data.notes]


def upgrade_confirmation_run(stored: Json | list[Any]) -> Json:
    """Return a saved run of a confirmation round as a dict. Release d3cd7ff saved it as a list."""
    if not isinstance(stored, list):
        return stored
    return dict(zip(("state", "objective", "validation_accuracy", "validation_loss"), stored, strict=False))


def trial_numbers(trials: Iterable[tuple[Json, object]]) -> Iterator[int]:
    """Yield the number of each trial in a journal, given its user attributes and its start time.

    Release 72bfd2d stored no number, so its trials are numbered by their distinct start times. A copy that a user
    made with Optuna has the start time of its original, and so gets the same number.
    """
    number_by_start: dict[object, int] = {}
    for attributes, start in trials:
        inferred = number_by_start.setdefault(start, len(number_by_start))
        yield attributes.get("number", inferred)


def run_with_model(study_tags: Mapping[str, str]) -> str | None:
    """Return the ID of the MLflow run that holds a recorded study's model, whichever tag names it."""
    return study_tags.get("pipeline.model_run", study_tags.get("pipeline.best_run"))

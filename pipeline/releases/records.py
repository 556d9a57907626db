"""What earlier releases wrote into MLflow, a journal or a study's folder, as it would be written today."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pipeline.config.specs import RunSpec
from pipeline.engines.jobs import Trajectory
from pipeline.releases import keys
from tasks.problem import Problem
from tasks.user_code.hashing import code_hashes

Json = dict[str, Any]


def run_config(config: Json) -> Json:
    """d3cd7ff had a field for what the run's tag says too."""
    return {key: value for key, value in config.items() if key != "stays_on_autograd"}


def as_it_ran(run: RunSpec, engine: str | None) -> RunSpec:
    """72bfd2d recorded no engine, and compiled less. Both releases ran a compiled engine on the CPU in any case."""
    if engine is None:
        engine = "autograd" if run.engine == "torch" or keys.was_on_autograd(run) else "compiled"
    if engine == "autograd":
        return dataclasses.replace(run, engine="torch", optimizer=run.optimizer.in_torch)
    return dataclasses.replace(run, device="cpu")


def hashes_like(environment: Mapping[str, str], run: RunSpec) -> dict[str, str]:
    """The hashes of the user's code, made as they were for the record with this environment."""
    return code_hashes(run.outside_code) if "revision" in environment else keys.file_hashes(run)


def may_lack(measure: str) -> bool:
    """72bfd2d measured no losses."""
    return measure.endswith("_loss")


def has_validation_curves(trajectory: Trajectory) -> bool:
    """The releases kept no curve of the validation accuracy, and for a trial none of the validation loss."""
    has_accuracy = trajectory.validation_accuracy is not None or "test_accuracy" in trajectory.curves
    return ("validation_accuracy" if has_accuracy else "validation_loss") in trajectory.curves


def reading_corrections(problem: Problem, engine: str | None) -> list[str]:
    """72bfd2d read identifiers, percentages and some labels otherwise. The notes say what is done with them now."""
    is_table = engine is None and problem.spec.data == "file"
    return [f"the reading of tables was corrected; today: {note}" for note in problem.data.notes if is_table]


def race_run(stored: Json | list[Any]) -> Json:
    """d3cd7ff kept a list."""
    names = ("state", "objective", "validation_accuracy", "validation_loss")
    return dict(zip(names, stored, strict=False)) if isinstance(stored, list) else stored


def trial_numbers(trials: Iterable[tuple[Json, object]]) -> Iterator[int]:
    """From each trial's attributes and start. 72bfd2d stored no number, and a copy has the start of its original."""
    starts: dict[object, int] = {}
    for stored, start in trials:
        yield stored.get("number", starts.setdefault(start, len(starts)))


def run_with_model(study_tags: Mapping[str, str]) -> str | None:
    return study_tags.get("pipeline.model_run", study_tags.get("pipeline.best_run"))

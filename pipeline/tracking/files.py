"""A run's files in MLflow, and its model's entry in the Models tab. What has been deleted is written again."""

import json
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import LoggedModelOutput

from pipeline.tracking import model_format
from pipeline.tracking.schema import KEY, ModelParts

_FILES = "pipeline.files"  # the sizes of those that we gave the run, by path


def complete_files(mlflow: MlflowClient, run: Any, files: Path | ModelParts) -> None:
    run_id = run.info.run_id
    sizes = dict(_sizes(lambda folder: mlflow.list_artifacts(run_id, folder)))
    if _FILES in run.data.tags:
        is_whole = json.loads(run.data.tags[_FILES]).items() <= sizes.items()
    else:
        names = {path.name for path in files.iterdir()} if isinstance(files, Path) else {"weights.npy", "model"}
        is_whole = names <= {path.partition("/")[0] for path in sizes}
    if not is_whole:
        with tempfile.TemporaryDirectory() as scratch:
            folder = files if isinstance(files, Path) else model_format.save(files, Path(scratch))
            # The list goes first, so that a crash leaves a run that is seen to lack some.
            mlflow.set_tag(run_id, _FILES, json.dumps(_sizes_in(folder)))
            mlflow.log_artifacts(run_id, str(folder))


def list_model(mlflow: MlflowClient, run_id: str, parts: ModelParts) -> None:
    """A logged model has files of its own, from which it can be registered."""
    run = mlflow.get_run(run_id)
    experiment = run.info.experiment_id
    name = re.sub(r"""[/:.%"']""", "_", parts.name)
    found = mlflow.search_logged_models([experiment], f"source_run_id = '{run_id}'")
    tags = {KEY: run.data.tags[KEY]}
    model = next((each for each in found if each.name == name), None) or mlflow.create_logged_model(
        experiment, name, run_id, tags, run.data.params
    )
    with tempfile.TemporaryDirectory() as scratch:
        folder = model_format.save(parts, Path(scratch)) / "model"
        present = dict(_sizes(lambda inner: mlflow.list_logged_model_artifacts(model.model_id, inner)))
        if model.status != "READY" or len(present) < len(_sizes_in(folder)):
            mlflow.log_model_artifacts(model.model_id, str(folder))
    if model.status != "READY":
        if model.model_id not in {each.model_id for each in (run.outputs.model_outputs if run.outputs else ())}:
            mlflow.log_outputs(run_id, [LoggedModelOutput(model.model_id, 0)])
        mlflow.finalize_logged_model(model.model_id, "READY")


def _sizes(listing: Callable[[str | None], Any], folder: str | None = None) -> Iterator[tuple[str, int]]:
    for each in listing(folder):
        yield from _sizes(listing, each.path) if each.is_dir else [(each.path, each.file_size)]


def _sizes_in(folder: Path) -> dict[str, int]:
    return {path.relative_to(folder).as_posix(): path.stat().st_size for path in folder.rglob("*") if path.is_file()}

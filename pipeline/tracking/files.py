"""Uploads of a run's artifacts and of its model in the Models tab. Whatever is missing is uploaded again."""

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

_FILE_SIZES = "pipeline.files"  # a tag with the sizes of the files that we gave the run, by path


def ensure_artifacts(mlflow: MlflowClient, run: Any, content: Path | ModelParts) -> None:
    """Upload a folder or a model as a run's artifacts, unless the run has all of them already."""
    if _has_all_artifacts(mlflow, run, content):
        return
    run_id = run.info.run_id
    with tempfile.TemporaryDirectory() as scratch:
        folder = content if isinstance(content, Path) else model_format.save(content, Path(scratch))
        # The file list is saved first, so that after a crash during the upload, the missing files are noticed.
        mlflow.set_tag(run_id, _FILE_SIZES, json.dumps(_local_sizes(folder)))
        mlflow.log_artifacts(run_id, str(folder))


def ensure_logged_model(mlflow: MlflowClient, run_id: str, parts: ModelParts) -> None:
    """Create or complete a run's entry in the Models tab.

    Such a logged model has its own copy of the files, from which it can be registered.
    """
    run = mlflow.get_run(run_id)
    model = _get_or_create_logged_model(mlflow, run, parts.name)
    is_ready = model.status == "READY"
    with tempfile.TemporaryDirectory() as scratch:
        folder = model_format.save(parts, Path(scratch)) / "model"
        uploaded = dict(_remote_sizes(lambda subfolder: mlflow.list_logged_model_artifacts(model.model_id, subfolder)))
        if not is_ready or len(uploaded) < len(_local_sizes(folder)):
            mlflow.log_model_artifacts(model.model_id, str(folder))
    if is_ready:
        return
    outputs = run.outputs.model_outputs if run.outputs else ()
    if model.model_id not in {output.model_id for output in outputs}:
        mlflow.log_outputs(run_id, [LoggedModelOutput(model.model_id, 0)])
    mlflow.finalize_logged_model(model.model_id, "READY")


def _has_all_artifacts(mlflow: MlflowClient, run: Any, content: Path | ModelParts) -> bool:
    """Return whether all files of `content` have been uploaded to a run.

    `ensure_artifacts` lists the files' paths and sizes in a tag before it uploads them, and each must be present at
    that size. For a run without that tag, only the top-level names are checked.
    """
    sizes = dict(_remote_sizes(lambda folder: mlflow.list_artifacts(run.info.run_id, folder)))
    if _FILE_SIZES in run.data.tags:
        listed_sizes = json.loads(run.data.tags[_FILE_SIZES])
        return listed_sizes.items() <= sizes.items()
    expected = {path.name for path in content.iterdir()} if isinstance(content, Path) else {"weights.npy", "model"}
    present = {path.partition("/")[0] for path in sizes}
    return expected <= present


def _get_or_create_logged_model(mlflow: MlflowClient, run: Any, name: str) -> Any:
    """Return the run's logged model of this name, which is created without files if there is none."""
    experiment_id = run.info.experiment_id
    run_id = run.info.run_id
    allowed_name = re.sub(r"""[/:.%"']""", "_", name)  # MLflow refuses these characters
    for model in mlflow.search_logged_models([experiment_id], f"source_run_id = '{run_id}'"):
        if model.name == allowed_name:
            return model
    tags = {KEY: run.data.tags[KEY]}
    return mlflow.create_logged_model(experiment_id, allowed_name, run_id, tags, run.data.params)


def _remote_sizes(list_folder: Callable[[str | None], Any], folder: str | None = None) -> Iterator[tuple[str, int]]:
    """Yield the path and size of each artifact under a folder in MLflow, given a function that lists one folder."""
    for artifact in list_folder(folder):
        if artifact.is_dir:
            yield from _remote_sizes(list_folder, artifact.path)
        else:
            yield artifact.path, artifact.file_size


def _local_sizes(folder: Path) -> dict[str, int]:
    """Return the size of each file under a folder, by its relative path."""
    return {path.relative_to(folder).as_posix(): path.stat().st_size for path in folder.rglob("*") if path.is_file()}

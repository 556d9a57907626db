"""The upload of a study's report to the study's run in MLflow."""

import json
from pathlib import Path

from pipeline.storage.store import FORMAT, digest, file_hashes
from pipeline.tracking.client import Client

_REPORT = "pipeline.report"  # a tag with the number of trials in the uploaded report, and a hash of its files


def upload_report(client: Client, run_id: str, folder: Path, trials: int) -> None:
    """Make the files in `folder` the artifacts of a study's run, in place of those of an earlier report.

    Nothing is uploaded if the run has the same files already, or the report of more `trials`.
    """
    hashes = file_hashes(folder)
    stamp = {"format": FORMAT, "trials": trials, "files": digest(hashes)[:16]}
    stored = json.loads(client.tags(run_id).get(_REPORT, "{}"))
    uploaded = {artifact.path for artifact in client.mlflow.list_artifacts(run_id)}
    if hashes.keys() <= uploaded and (stored == stamp or stored.get("trials", 0) > trials):
        return
    client.mlflow.log_artifacts(run_id, str(folder))
    client.mlflow.set_tag(run_id, _REPORT, json.dumps(stamp))  # last, so that an interrupted upload is repeated

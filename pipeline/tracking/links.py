"""The saved views that a store has."""

from dataclasses import dataclass
from datetime import datetime
from functools import partial

from mlflow import MlflowClient

from pipeline.tracking.client import every_page
from pipeline.tracking.dashboard import VIEW_TAG, view_path


@dataclass(frozen=True)
class Link:
    label: str  # when, which task and what
    path: str  # to be appended to the server's address


def links(mlflow: MlflowClient, kind: str) -> list[Link]:
    """A link to each run of this kind, "comparison" or "study", that has a saved view. The newest is last."""
    experiments = {entry.experiment_id: entry for entry in every_page(mlflow.search_experiments)}
    search = partial(mlflow.search_runs, list(experiments), f"tags.`pipeline.kind` = '{kind}'")
    runs = sorted(every_page(search), key=lambda run: run.info.start_time)
    return [
        Link(
            label=(
                f"{datetime.fromtimestamp(info.start_time / 1000):%Y-%m-%d %H:%M}  "
                f"{experiments[info.experiment_id].name} ({tags.get('pipeline.data')}): {info.run_name}"
            ),
            path=view_path(info.experiment_id, info.run_id),
        )
        for info, tags in ((run.info, run.data.tags) for run in runs)
        if VIEW_TAG + info.run_id in experiments[info.experiment_id].tags
    ]

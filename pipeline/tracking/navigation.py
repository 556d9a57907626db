"""The links that lead from MLflow's front page to each result.

MLflow opens an experiment on a page for language models, or on thousands of trials. The experiment's description is
shown above both, so it is given links to lists of each kind of result in all our experiments.
"""

import re
from typing import Any

from pipeline.tracking.client import Client
from pipeline.tracking.connecting import every_page, ignore_mlflow_errors
from pipeline.tracking.dashboard import LIST_KEYS, VIEW_TAG, list_path, list_view
from pipeline.tracking.relocation import PIPELINE_EXPERIMENT_TAG
from pipeline.tracking.schema import NOTE

_DESCRIPTION = "Open the list of [comparisons], [summaries] across them, [studies], single [runs] or [nights]."
# Existing stores hold these wordings. A description that differs from them counts as a user's and is left alone.
_OUR_DESCRIPTIONS = (_DESCRIPTION, "Open the list of [comparisons], [studies] or [nights].")
_UNEDITED_DESCRIPTION = re.compile(rf"({'|'.join(map(re.escape, _OUR_DESCRIPTIONS))})(\n\n\[\w+\]: \S+)*")
_RUN_VIEW_TAG = re.compile(rf"{re.escape(VIEW_TAG)}([0-9a-f]{{32}})")  # a view whose key is a run's ID
_IDS_PER_SEARCH = 100


def refresh(client: Client) -> None:
    """Update the navigation aids in every MLflow experiment that this program uses.

    Each experiment gets saved views that list the results of each kind, and a description that links to those lists.
    The saved views of deleted runs are removed.
    """
    all_experiments = every_page(client.mlflow.search_experiments)
    experiments = [experiment for experiment in all_experiments if _is_pipeline_experiment(experiment)]
    experiment_ids = [experiment.experiment_id for experiment in experiments]
    experiment_ids.sort(key=lambda digits: (len(digits), digits))  # in numerical order
    link_targets = [f"[{key}]: {list_path(experiment_ids, kind)}" for kind, key in LIST_KEYS.items()]
    description = "\n\n".join([_DESCRIPTION, *link_targets])
    for experiment in experiments:
        # The experiment may be a teammate's, or the server may be too old for one of these calls.
        with ignore_mlflow_errors("PERMISSION_DENIED", "ENDPOINT_NOT_FOUND"):
            for kind, key in LIST_KEYS.items():
                client.set_view(experiment.experiment_id, key, list_view(kind), experiment.tags)
            if experiment.tags.get(NOTE) != description and _may_replace_description(experiment):
                client.mlflow.set_experiment_tag(experiment.experiment_id, NOTE, description)
            _drop_views_of_deleted_runs(client, experiment)


def _is_pipeline_experiment(experiment: Any) -> bool:
    """Return whether this program created an experiment, or has saved the view of a run in it."""
    return PIPELINE_EXPERIMENT_TAG in experiment.tags or any(_RUN_VIEW_TAG.fullmatch(tag) for tag in experiment.tags)


def _may_replace_description(experiment: Any) -> bool:
    """Return whether an experiment's description can be overwritten without losing anything that a user wrote.

    It can if it is still the text that this program wrote, or if it is absent and this program created the experiment.
    """
    if NOTE in experiment.tags:
        return _UNEDITED_DESCRIPTION.fullmatch(experiment.tags[NOTE]) is not None
    return PIPELINE_EXPERIMENT_TAG in experiment.tags


def _drop_views_of_deleted_runs(client: Client, experiment: Any) -> None:
    """Delete an experiment's saved views that belong to deleted runs.

    A saved view is an experiment tag, and the name of a run's view ends in that run's ID.
    """
    matches = [_RUN_VIEW_TAG.fullmatch(tag) for tag in experiment.tags]
    run_ids = [match[1] for match in matches if match]
    for start in range(0, len(run_ids), _IDS_PER_SEARCH):
        batch = run_ids[start : start + _IDS_PER_SEARCH]
        run_filter = f"attributes.run_id IN ({', '.join(map(repr, batch))})"
        active_ids = {run.info.run_id for run in client.mlflow.search_runs([experiment.experiment_id], run_filter)}
        for run_id in set(batch) - active_ids:
            client.mlflow.delete_experiment_tag(experiment.experiment_id, VIEW_TAG + run_id)

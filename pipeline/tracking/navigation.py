"""The way from MLflow's front page to each result.

An experiment opens on a page for language models, or on thousands of trials. Its description is shown above both,
and leads to a list of comparisons, of studies and of nights, which span all of our experiments.
"""

import re
from typing import Any

from pipeline.tracking.client import Client, every_page, ignoring
from pipeline.tracking.dashboard import LISTS, VIEW_TAG, list_path, list_view
from pipeline.tracking.relocation import OWN_EXPERIMENT
from pipeline.tracking.schema import NOTE

_INVITATION = "Open the list of [comparisons], [studies] or [nights]."
_OF_A_RUN = re.compile(rf"{re.escape(VIEW_TAG)}([0-9a-f]{{32}})")
_IDS_PER_SEARCH = 100


def refresh(client: Client) -> None:
    """Bring the lists up to date with the experiments that there are, and drop the views of deleted runs."""
    experiments = every_page(client.mlflow.search_experiments)
    ours = [each for each in experiments if OWN_EXPERIMENT in each.tags or any(map(_OF_A_RUN.fullmatch, each.tags))]
    ids = sorted((each.experiment_id for each in ours), key=lambda text: (len(text), text))
    note = "\n\n".join([_INVITATION, *(f"[{name}]: {list_path(ids, kind)}" for kind, name in LISTS.items())])
    for experiment in ours:
        with ignoring("PERMISSION_DENIED", "ENDPOINT_NOT_FOUND"):  # a teammate's, or on an older server
            for kind, name in LISTS.items():
                client.set_view(experiment.experiment_id, name, list_view(kind), experiment.tags)
            written = experiment.tags.get(NOTE, _INVITATION if OWN_EXPERIMENT in experiment.tags else "")
            if written != note and re.fullmatch(rf"{re.escape(_INVITATION)}(\n\n\[\w+\]: \S+)*", written):
                client.mlflow.set_experiment_tag(experiment.experiment_id, NOTE, note)
            _drop_views_of_deleted_runs(client, experiment)


def _drop_views_of_deleted_runs(client: Client, experiment: Any) -> None:
    run_ids = [found[1] for found in map(_OF_A_RUN.fullmatch, experiment.tags) if found]
    for start in range(0, len(run_ids), _IDS_PER_SEARCH):
        some = run_ids[start : start + _IDS_PER_SEARCH]
        search = f"attributes.run_id IN ({', '.join(map(repr, some))})"
        alive = {run.info.run_id for run in client.mlflow.search_runs([experiment.experiment_id], search)}
        for run_id in set(some) - alive:
            client.mlflow.delete_experiment_tag(experiment.experiment_id, VIEW_TAG + run_id)

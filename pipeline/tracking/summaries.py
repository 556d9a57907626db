"""The record of a summary in MLflow. A summary is a verdict across several comparisons, such as one for each task.

It is a run without children, which holds the summary's files and links to the comparisons that are recorded already.
"""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from pipeline.storage.store import digest
from pipeline.tracking.client import Client
from pipeline.tracking.dashboard import chart_path, run_path
from pipeline.tracking.entries import parent_entry
from pipeline.tracking.recorder import Recorder
from pipeline.tracking.schema import (
    ABOUT,
    COMPARISONS,
    COMPUTATION,
    KEY,
    MAX_VERDICT_LENGTH,
    OPTIMIZER,
    OUTCOME,
    TASK,
    TASKS,
    VERDICT,
    Entry,
    Group,
    distinct_name,
)

_EXPERIMENT_OF_SEVERAL_TASKS = "across tasks"
_BETWEEN_PHRASES = re.compile(r", (?![^\[]*\])")  # a comma, but not one inside a list such as "betas=[0.9, 0.99]"


class SummaryWriter:
    """The writer of a summary's run. Making one finds or starts that run, and waits for that.

    A summary of one task goes in that task's experiment, and any other in the experiment "across tasks".

    Args:
        recorder: makes the calls to MLflow in the background.
        across: what differs between the comparisons, as a plural such as "tasks".
        key: the summary's name in the store. It must change with every option that changes the verdict.
        run_ids: each comparison's MLflow run ID, by a label such as its task's name.
    """

    def __init__(self, recorder: Recorder, across: str, key: str, run_ids: Mapping[str, str]) -> None:
        self._recorder = recorder
        self._run_ids = run_ids
        comparison_tags = [recorder.call(Client.tags, run_id).result() for run_id in run_ids.values()]
        self._group = _summary_group(across, key, list(run_ids), comparison_tags)
        self._written = recorder.call(Client.write, self._group).result()

    def links(self, page: str) -> tuple[dict[str, str], dict[str, dict[str, str]]]:
        """Return UI paths by link text: that of the summary's file `page`, and those of each comparison by label."""
        comparison_links = {}
        for label, run_id in self._run_ids.items():
            experiment_id = self._recorder.call(Client.experiment_id, run_id).result()
            comparison_links[label] = {
                "comparison": run_path(experiment_id, run_id),
                "report": run_path(experiment_id, run_id, "report.html"),
                "chart": chart_path(experiment_id, run_id),
            }
        return {"Report": run_path(self._written.experiment_id, self._written.run_id, page)}, comparison_links

    def finish(self, files: Path, verdict: str, outcome: str, note: str) -> str:
        """End the summary's run, and return its ID.

        Args:
            files: the folder that becomes its artifacts.
            verdict: the verdict in full.
            outcome: the verdict in one line, for lists.
            note: the description, in Markdown.
        """
        entry = Entry(tags={VERDICT: verdict[:MAX_VERDICT_LENGTH], OUTCOME: outcome}, files=files, note=note)
        return self._recorder.call(Client.finish, self._group, entry).result()


def _summary_group(across: str, key: str, labels: Sequence[str], comparison_tags: Sequence[Mapping[str, str]]) -> Group:
    """Return a summary's experiment and its run's entry, which are derived from the tags of its comparisons."""
    tasks = list(dict.fromkeys(tags[TASK] for tags in comparison_tags))
    task_list = ", ".join(tasks)
    optimizers = comparison_tags[0][OPTIMIZER]
    phrases = _shared_phrases([tags.get(ABOUT, "") for tags in comparison_tags])
    if list(labels) != tasks:  # the tasks are in the name already
        phrases.insert(0, " / ".join(labels))
    about = ", ".join(phrases)
    # If a comparison is computed again it gets a new run, and so must the summary.
    computation = digest([tags.get(COMPUTATION) for tags in comparison_tags])[:16]
    entry = parent_entry(
        "summary",
        key,
        distinct_name(f"{task_list} summary of {optimizers}: {about}", key),
        {"optimizers": optimizers, across: ", ".join(labels)},
        computation,
        across=across,
        about=about,
    )
    keys = [tags[KEY] for tags in comparison_tags]
    entry.tags.update({TASK: task_list, TASKS: json.dumps(tasks), OPTIMIZER: optimizers, COMPARISONS: json.dumps(keys)})
    return Group(tasks[0] if len(tasks) == 1 else _EXPERIMENT_OF_SEVERAL_TASKS, entry)


def _shared_phrases(texts: Sequence[str]) -> list[str]:
    """Return the phrases that all of these texts have, where a text is like "λ=0.01, seed=0"."""
    first, *others = (_BETWEEN_PHRASES.split(text) for text in texts)
    return [phrase for phrase in first if phrase and all(phrase in other for other in others)]

"""One-line accounts of the results that MLflow holds, such as comparisons and studies."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from pipeline.releases import listings
from pipeline.tracking.reading import Reader, RecordedRun
from pipeline.tracking.schema import ABOUT, KEY, KIND, LIVE, OPTIMIZER, OUTCOME, TASK, TASKS

# A "summary" is a verdict across comparisons, and a "night" is a nightly sweep.
KINDS = ("summary", "comparison", "study", "run", "night")
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f]")  # a terminal would obey these


@dataclass(frozen=True)
class ListedResult:
    """A recorded result, as `history` and `ui` list it."""

    name: str  # by which `api.load` finds it
    kind: str  # one of KINDS
    task: str  # or a summary's tasks, separated by commas, or the suite of a nightly sweep
    optimizers: str  # separated by commas
    about: str  # what sets it apart from others, such as "λ=0.01, seed=0"
    date: datetime  # when it was finished or last extended, in local time
    outcome: str  # the result in a few words
    is_part: bool  # whether it is only one of a comparison's tunings, and not the one that it recommends
    has_view: bool  # whether a chart was saved for it
    record: RecordedRun  # its MLflow run

    @property
    def tasks(self) -> list[str]:
        """The names of the result's tasks, of which only a summary has several."""
        return json.loads(self.record.tags[TASKS]) if TASKS in self.record.tags else [self.task]

    @property
    def title_line(self) -> str:
        """The result's task, optimizers, kind and distinguishing settings, on one line without control characters."""
        title = f"{self.task}, {self.optimizers} {self.kind}: {self.about}"
        if len(self.tasks) > 1:  # a comma would not show where the tasks end
            title = f"{self.task} summary of {self.optimizers}: {self.about}"
        title = title.replace(",  ", " ")  # a nightly sweep names no optimizers
        return _CONTROL_CHARACTERS.sub(" ", title)

    @property
    def outcome_line(self) -> str:
        """The outcome as one printable line."""
        # A terminal would obey control characters instead of showing them.
        return _CONTROL_CHARACTERS.sub(" ", self.outcome)


def list_results(reader: Reader, kinds: Iterable[str] = KINDS) -> list[ListedResult]:
    """Return the recorded results of these kinds, oldest first.

    Each result gets a name by which it can be loaded, which is normally its key in the store. A single training run is
    named by its MLflow run ID instead. If the same work was computed twice, so that two results share a key, the older
    is named by its run ID too.
    """
    runs = [run for kind in kinds for run in reader.runs_with_tag(KIND, kind)]
    runs.sort(key=lambda run: run.timestamp_ms)
    latest_by_key = {run.tags.get(KEY): run for run in runs}
    view_keys = {key for _, key in reader.views()}
    listed = []
    for run in runs:
        kind = run.tags[KIND]
        tags = _tags_for_listing(run, latest_by_key)
        has_view = run.run_id in view_keys
        is_finished = not run.is_unfinished
        is_named_by_key = kind != "run" and latest_by_key[tags.get(KEY)] is run
        listed.append(
            ListedResult(
                name=tags[KEY] if is_named_by_key else run.run_id,
                kind=kind,
                task=tags.get(TASK) or run.params.get("suite", ""),
                optimizers=tags.get(OPTIMIZER, ""),
                about=tags[ABOUT],
                date=datetime.fromtimestamp(run.timestamp_ms // 1000),
                outcome=tags[OUTCOME] if is_finished else "unfinished",
                # Of a comparison's tunings, only the recommended ones get a saved chart.
                is_part=kind == "study" and is_finished and not has_view,
                has_view=has_view,
                record=run,
            )
        )
    return listed


def newest_results(
    listed: Sequence[ListedResult], kind: str, most: int | None, with_parts: bool = False
) -> tuple[list[ListedResult], int]:
    """Return the newest `most` results of one kind, and the number of older ones that are left out.

    `listed` is ordered oldest first, and `most=None` means all. Studies that are only one of a comparison's many
    tunings are skipped unless `with_parts` is set.
    """
    of_kind = [result for result in listed if result.kind == kind and (with_parts or not result.is_part)]
    shown = of_kind[-most:] if most else of_kind
    return shown, len(of_kind) - len(shown)


def _tags_for_listing(run: RecordedRun, latest_by_key: Mapping[str | None, RecordedRun]) -> dict[str, str]:
    """Return a run's tags, filling in the summary tags that a listing shows if the run lacks them.

    A run lacks them if it is still in progress (it has the LIVE tag), or if an earlier release recorded it. For such an
    older comparison, the seed is taken from its first study, which is looked up in `latest_by_key`.
    """
    if LIVE in run.tags:
        return {ABOUT: f"seed={run.params.get('seed')}"} | run.tags
    if ABOUT in run.tags and OUTCOME in run.tags:
        return run.tags
    study_runs = [latest_by_key[key] for key in listings.study_keys(run.params) if key in latest_by_key]
    first_seed = [study_run.params.get("seed") for study_run in study_runs[:1]]
    derived_tags = listings.missing_tags(run.tags[KIND], run.name, run.tags, run.params, run.finals, first_seed)
    return derived_tags | run.tags

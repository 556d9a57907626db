"""The comparisons, studies, single runs and nights of a record, each in a line."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime

from pipeline.releases import listings
from pipeline.tracking.reading import Reader, Record
from pipeline.tracking.schema import ABOUT, KEY, KIND, OUTCOME

KINDS = ("comparison", "study", "run", "night")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")  # a terminal would obey these


@dataclass(frozen=True)
class Result:
    name: str  # by which it is loaded
    kind: str
    task: str  # or a night's suite
    optimizers: str
    about: str  # what sets it apart
    date: datetime  # when it was finished or last extended, in local time
    outcome: str
    is_part: bool  # whether it is only one of a comparison's tunings, and not the one that it recommends
    has_view: bool
    record: Record

    @property
    def what(self) -> str:
        """On one line."""
        return _CONTROL.sub(" ", f"{self.task}, {self.optimizers} {self.kind}: {self.about}".replace(",  ", " "))

    @property
    def how_it_ended(self) -> str:
        return _CONTROL.sub(" ", self.outcome)


def results(reader: Reader, kinds: Iterable[str] = KINDS) -> list[Result]:
    """The newest is last. Of two with one key, which was computed twice, the older is named by its run ID."""
    records = [record for kind in kinds for record in reader.tagged(KIND, kind)]
    records.sort(key=lambda record: record.milliseconds)
    latest = {record.tags.get(KEY): record for record in records}
    views = {key for _, key in reader.views()}
    found = []
    for record in records:
        tags = record.tags
        kind = record.tags[KIND]
        has_view = record.run_id in views
        if ABOUT not in tags or OUTCOME not in tags:
            seeds = [latest[key].params.get("seed") for key in listings.study_keys(record.params) if key in latest]
            tags = listings.missing_tags(kind, record.name, tags, record.params, record.finals, seeds[:1]) | tags
        found.append(
            Result(
                name=tags[KEY] if kind != "run" and latest[tags.get(KEY)] is record else record.run_id,
                kind=kind,
                task=tags.get("pipeline.task") or record.params.get("suite", ""),
                optimizers=tags.get("pipeline.optimizer", ""),
                about=tags[ABOUT],
                date=datetime.fromtimestamp(record.milliseconds // 1000),
                outcome="unfinished" if record.status == "RUNNING" else tags[OUTCOME],
                is_part=kind == "study" and not has_view and record.status != "RUNNING",
                has_view=has_view,
                record=record,
            )
        )
    return found


def newest(found: Sequence[Result], kind: str, most: int | None, with_parts: bool = False) -> tuple[list[Result], int]:
    """Of one kind, and how many older ones are left out."""
    of_kind = [each for each in found if each.kind == kind and (with_parts or not each.is_part)]
    shown = of_kind[-most:] if most else of_kind
    return shown, len(of_kind) - len(shown)

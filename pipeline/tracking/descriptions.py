"""The tags that give a run its description in MLflow's UI, without replacing one that a user has edited."""

import dataclasses
from collections.abc import Mapping

from pipeline.storage.store import digest
from pipeline.tracking.schema import NOTE, Entry

NOTE_HASH = "pipeline.note"  # a tag with the hash of the description that we wrote, which reveals a user's edit
_MAX_NOTE_LENGTH = 8000


def note_tags(note: str, stored_tags: Mapping[str, str]) -> dict[str, str]:
    """Return the tags that set a run's description, or none if `note` is empty or a user has edited the stored one.

    A hash of the description is stored beside it. If the stored text no longer matches its hash, a user has edited it.
    """
    if not note:
        return {}
    if NOTE in stored_tags and digest(stored_tags[NOTE])[:16] != stored_tags.get(NOTE_HASH):
        return {}
    if len(note) > _MAX_NOTE_LENGTH:
        note = note[:_MAX_NOTE_LENGTH].rpartition("\n")[0]  # whole lines only
    return {NOTE: note, NOTE_HASH: digest(note)[:16]}


def with_note_tags(entry: Entry) -> Entry:
    """Return a copy of a new run's entry in which `entry.note` is also set as the tags for MLflow's description."""
    return dataclasses.replace(entry, tags=entry.tags | note_tags(entry.note, {})) if entry.note else entry

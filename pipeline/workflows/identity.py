"""What makes a study the same study, and what sets it apart from an earlier one."""

import contextlib
import json
from pathlib import Path
from typing import Any

from pipeline import provenance
from pipeline.specs import StudySpec, without_defaults
from pipeline.store import FORMAT, digest, slug, write_json
from pipeline.tracking.records import flatten
from tasks.problem import Problem

_FILE = "study.json"


def definition(problem: Problem, spec: StudySpec) -> dict[str, Any]:
    """All that alters a trial. The data counts by its content, wherever it lies; more trials alter nothing."""
    plain = without_defaults(spec)
    config = plain.pop("run") | plain
    for section, key in (("task", "train"), ("task", "test"), ("search", "trials")):
        config[section].pop(key, None)
    return config | {"data": problem.data.fingerprint[:16], "code": provenance.code_hashes(spec.run)}


def study_key(spec: StudySpec, defined: dict[str, Any]) -> str:
    return f"{slug(spec.run.task.name)}-{slug(spec.run.optimizer.name)}-{digest(defined)[:12]}"


def register(folder: Path, defined: dict[str, Any]) -> str | None:
    """Note a study's definition. For a new one, say how it differs from the latest of its task and optimizer."""
    if (folder / _FILE).exists():
        return None
    siblings = folder.parent.glob(f"{folder.name.rpartition('-')[0]}-*/{_FILE}")
    latest = max(siblings, key=lambda path: path.stat().st_mtime, default=None)
    write_json(folder / _FILE, {"format": FORMAT, "definition": defined})
    if latest and "label" not in defined:
        with contextlib.suppress(OSError, ValueError, KeyError):
            old, new = flatten(json.loads(latest.read_bytes())["definition"]), flatten(defined)
            changed = [key for key in sorted(old | new) if old.get(key) != new.get(key)]
            changes = ", ".join(f"{key} {old.get(key, 'default')} -> {new.get(key, 'default')}" for key in changed[:4])
            more = f" and {len(changed) - 4} more" if len(changed) > 4 else ""
            return f"Starting a separate study, as it differs from {latest.parent.name}: {changes}{more}"
    return None

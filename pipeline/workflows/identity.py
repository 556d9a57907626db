"""What makes a study the same study, and what sets it apart from an earlier one.

A key is the hash of a definition and of its particulars. The first release hashed the definition alone. So that its
keys stay, a particular is listed only where it is not the usual one, and a study under a bare key is checked.
"""

import contextlib
import dataclasses
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.config.optimizer import CORE_PARAMS
from pipeline.config.parsing import without_defaults
from pipeline.config.specs import EXTENT_KEYS, StudySpec
from pipeline.engines.trajectories import corrections_felt
from pipeline.search.journal import database_storage, searched_in
from pipeline.search.space import Space, space_for
from pipeline.storage import provenance
from pipeline.storage.store import FORMAT, digest, slug, write_json
from pipeline.tracking import model
from pipeline.tracking.entries import flatten
from pipeline.workflows.session import Session
from tasks.options.inapplicable_keys import OWN_DATA
from tasks.problem import Problem

Json = dict[str, Any]
_FILE = "study.json"


@dataclass(frozen=True)
class Identity:
    key: str
    definition: Json
    particulars: Json
    engine: Json


def definition(problem: Problem, spec: StudySpec) -> Json:
    """The config that alters a trial. The data counts by its content, wherever it lies; more trials alter nothing."""
    # The engine counts among the particulars, so an optimizer is written alike whether torch runs it or we do.
    run = dataclasses.replace(spec.run, optimizer=spec.run.optimizer.in_torch, stays_on_autograd=False)
    plain = without_defaults(dataclasses.replace(spec, run=run))
    config = plain.pop("run") | plain
    for section, keys in (("task", ("train", "test")), ("search", EXTENT_KEYS)):
        config[section] = {key: value for key, value in config[section].items() if key not in keys}
    if config["task"].get("missing") == "error":  # the first release's default; it alters nothing that runs
        del config["task"]["missing"]
    return config | {"data": problem.data.fingerprint[:16], "code": provenance.code_hashes(spec.run)}


def identify(session: Session, problem: Problem, spec: StudySpec, space: Space) -> Identity:
    defined, kind = definition(problem, spec), spec.run.engine_kind
    searched = [axis.name for axis in space.axes]
    engine = {"name": kind.name, "revision": kind.revision}
    particulars = _orders(defined, searched)
    if kind.corrections or _is_newly_compiled(spec):
        particulars["engine"] = engine
    given = spec.run.optimizer.space
    if whole := [axis.name for axis in space.axes if axis.name in given and axis.range != given[axis.name]]:
        particulars["whole numbers"] = whole
    if spec.run.task.data in OWN_DATA or spec.run.task.train:  # otherwise the definition settles it
        particulars["predictor"] = model.predictor_hash(model.describe(problem))

    def key(hashed: Json) -> str:
        return f"{slug(spec.run.task.name)}-{slug(spec.run.optimizer.name)}-{digest(hashed)[:12]}"

    stored = _stored_particulars(session, key(defined), defined, searched, particulars)
    if stored is not None and _is_untouched(problem, spec, space, stored, particulars):
        particulars = stored
    if stored == particulars or (stored is None and not particulars):
        return Identity(key(defined), defined, particulars, engine)
    return Identity(key(defined | {"particulars": particulars}), defined, particulars, engine)


def _is_untouched(problem: Problem, spec: StudySpec, space: Space, stored: Json, ours: Json) -> bool:
    """Whether a study from its engine's first revision differs only by corrections that cannot have altered it."""
    if (
        "engine" in stored
        or "engine" not in ours
        or _is_newly_compiled(spec)
        or stored | {"engine": ours["engine"]} != ours
    ):
        return False
    middle = space.complete({axis.name: axis.at(0.5) for axis in space.axes})
    return not corrections_felt(problem, spec.run.job([middle]), since=1)


def as_begun(session: Session, problem: Problem, spec: StudySpec) -> StudySpec:
    """A study is finished on the engine that began it, also where a faster one has been added since."""
    if not _is_newly_compiled(spec):
        return spec
    kept = dataclasses.replace(spec, run=spec.run.kept_on_autograd())
    key, url = identify(session, problem, kept, space_for(problem, kept.run, kept.search)).key, session.options.storage
    if not _read(session.study_folder(key)) and not (url and _searched_in_database(url, key) is not None):
        return spec
    session.progress.say(f"Study {key} began on autograd and stays there; a new store= gets the compiled engine")
    return kept


def _is_newly_compiled(spec: StudySpec) -> bool:
    return spec.run.was_on_autograd and spec.run.engine_kind.is_compiled


def register(folder: Path, identity: Identity, is_main: bool) -> str | None:
    """Note a study's identity. For a new one, say how it differs from the latest of its task and optimizer."""
    content: Json = {
        "format": FORMAT,
        "definition": identity.definition,
        "particulars": identity.particulars,
        "engine": identity.engine,
    }
    if stored := _read(folder):
        if "particulars" not in stored:
            write_json(folder / _FILE, content | stored)
        return None
    latest = _latest_sibling(folder) if is_main and "label" not in identity.definition else None
    write_json(folder / _FILE, content | {"is_main": is_main})
    if latest and (other := _read(latest)):
        old, new = (flatten(each["definition"] | each.get("particulars", {})) for each in (other, content))
        changed = [key for key in sorted(old | new) if old.get(key) != new.get(key)]
        changes = ", ".join(f"{key} {old.get(key, 'default')} -> {new.get(key, 'default')}" for key in changed[:4])
        more = f" and {len(changed) - 4} more" if len(changed) > 4 else ""
        return f"Starting a separate study, as it differs from {latest.name}: {changes or 'order'}{more}"
    return None


def _latest_sibling(folder: Path) -> Path | None:
    """A comparison's further tunings do not count, as the user never asked for their seeds."""
    files = folder.parent.glob(f"{folder.name.rpartition('-')[0]}-*/{_FILE}")
    newest_first = (path.parent for path in sorted(files, key=lambda path: -path.stat().st_mtime))
    return next((each for each in newest_first if (_read(each) or {}).get("is_main", True)), None)


def _orders(defined: Json, searched: list[str]) -> Json:
    """Where the order of a map alters the trials, though a hash does not see it."""
    orders: Json = {}
    usual = [name for name in CORE_PARAMS if name in searched] + sorted(set(searched) - {*CORE_PARAMS, "l2"})
    if (given := [name for name in searched if name != "l2"]) != usual:
        orders["order of the space"] = given
    # Recipes are built in turn, and draw their first weights from one stream.
    if any(names != sorted(names) for names in _nested_recipes(defined["task"], is_recipe=False)):
        orders["order of the recipes"] = list(_nested_recipes(defined["task"], is_recipe=False))
    return orders


def _nested_recipes(value: Any, is_recipe: bool) -> Iterator[list[str]]:
    """For each map inside a recipe, the keys under which it holds further maps or lists."""
    if isinstance(value, dict):
        inner = {key: item for key, item in value.items() if isinstance(item, dict | list)}
        if is_recipe and len(inner) > 1:
            yield list(inner)
        value = [inner[key] for key in sorted(inner)]
    if isinstance(value, list):
        for item in value:
            yield from _nested_recipes(item, is_recipe=True)


def _stored_particulars(session: Session, key: str, defined: Json, searched: list[str], ours: Json) -> Json | None:
    """Those of the study that is stored under a bare key, or None if there is none."""
    if stored := _read(session.study_folder(key)):
        if "particulars" in stored:
            return stored["particulars"]
        defined = stored["definition"]
        searched = [name for name in defined["optimizer"]["space"] if name in searched]
    elif session.options.storage and (in_database := _searched_in_database(session.options.storage, key)) is not None:
        searched = in_database
    else:
        return None
    found = _orders(defined, searched)
    if "predictor" in ours:
        logged = session.tracking.call(lambda client: model.logged_description(client, key)).result()
        # Without a model, nothing in the study depends on the raw rows.
        found["predictor"] = model.predictor_hash(logged) if logged else ours["predictor"]
    return found


def _searched_in_database(url: str, key: str) -> list[str] | None:
    with database_storage(url) as storage:
        return searched_in(storage, key)


def _read(folder: Path) -> Json | None:
    with contextlib.suppress(OSError, ValueError):
        content = json.loads((folder / _FILE).read_bytes())
        if isinstance(content, dict) and "definition" in content:
            return content
    return None

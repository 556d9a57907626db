"""What makes a study the same study: its config, its data and the user's code. No store has a part in it."""

from dataclasses import dataclass
from typing import Any

from pipeline.config.parsing import without_defaults
from pipeline.config.specs import EXTENT_KEYS, FROM_SEARCH, StudySpec
from pipeline.search.space import DIGITS, Space
from pipeline.storage.store import digest, slug
from pipeline.tracking import models
from pipeline.tracking.entries import flatten
from tasks.options.inapplicable_keys import OWN_DATA
from tasks.problem import Problem
from tasks.user_code.hashing import code_hashes
from tasks.user_code.target_configs import recipe_orders

Json = dict[str, Any]
_MOST_CHANGES_NAMED = 4


@dataclass(frozen=True)
class Identity:
    key: str
    definition: Json


def config_of(spec: StudySpec) -> Json:
    """The keys that alter a trial. The data counts by its content, wherever it lies, and more trials alter nothing."""
    plain = without_defaults(spec)
    config = {key: value for key, value in plain.pop("run").items() if key not in FROM_SEARCH} | plain
    for section, keys in (("task", ("train", "test")), ("search", EXTENT_KEYS)):
        config[section] = {key: value for key, value in config[section].items() if key not in keys}
    return config


def identify(problem: Problem, spec: StudySpec, space: Space) -> Identity:
    run = spec.run
    config = config_of(spec)
    given = run.optimizer.space
    has_own_rows = run.task.data in OWN_DATA or run.task.train
    further = {
        "order of the recipes": list(recipe_orders(config["task"])),  # in which they draw their first weights
        "whole numbers": [axis.name for axis in space.axes if axis.name in given and axis.range != given[axis.name]],
        "digits": {axis.name: axis.digits for axis in space.axes if axis.digits > DIGITS},
        "predictor": has_own_rows and models.predictor_hash(models.describe(problem)),
    }
    definition = config | {
        "data": problem.data.fingerprint[:16],
        "code": code_hashes(run.outside_code),
        "runs on": run.engine_kind.name,
        "searched": [axis.name for axis in space.axes],  # a hash would not see their order in the config
        **{name: value for name, value in further.items() if value},
    }
    return Identity(f"{slug(run.task.name)}-{slug(run.optimizer.name)}-{digest(definition)[:12]}", definition)


def changes(old: Json, new: Json) -> str:
    """From one definition to another, in words."""
    implied = {name: new[name] for name in ("runs on", "searched", "predictor") if name in new}
    old = flatten(implied | old | {"code": None}) | _code(old)
    new = flatten(new | {"code": None}) | _code(new)
    changed = [
        key if key.startswith("the code") else f"{key} {old.get(key, 'default')} -> {new.get(key, 'default')}"
        for key in sorted(old | new)
        if old.get(key) != new.get(key)
    ]
    more = len(changed) - _MOST_CHANGES_NAMED
    return ", ".join(changed[:_MOST_CHANGES_NAMED]) + (f" and {more} more" if more > 0 else "")


def _code(definition: Json) -> Json:
    return {f"the code of {module}": hashed for module, hashed in definition.get("code", {}).items()}

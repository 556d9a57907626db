"""What makes two studies the same: their config, their data and the user's code, but not where they are stored."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict, cast

from pipeline.config.parsing import without_defaults
from pipeline.config.specs import EXTENT_KEYS, KEYS_FROM_SEARCH, StudySpec
from pipeline.releases.keys import device_kinds
from pipeline.search.axes import DEFAULT_DIGITS
from pipeline.search.space import Space
from pipeline.storage.store import digest, slug
from pipeline.tracking import models
from pipeline.tracking.entries import flatten
from tasks.options.inapplicable_keys import USER_DATA
from tasks.problem import Problem
from tasks.user_code.hashing import code_hashes
from tasks.user_code.target_configs import nested_key_orders

Json = dict[str, Any]
_MOST_CHANGES_NAMED = 4

# All that is hashed into a study's key. It is stored in study.json, so none of these keys may be renamed.
StudyDefinition = TypedDict(
    "StudyDefinition",
    {
        # From the config. Whatever has its default value is left out, here and inside the sections.
        "task": Json,
        "optimizer": Json,
        "task_space": NotRequired[Json],
        "passes": float,
        "seed": NotRequired[int],
        "cost": NotRequired[str],
        "engine": NotRequired[str],
        "device": NotRequired[str | list[str]],  # without any index
        "steps": NotRequired[int],
        "budget_batch": NotRequired[int],
        "points": NotRequired[int],
        "objective_rows": NotRequired[int | str],
        "grad_norm": NotRequired[bool],
        "search": Json,
        "label": NotRequired[str],
        # From the data, the code and the search space.
        "data": str,  # a hash of the prepared rows, and of the content of `task.files`
        "code": dict[str, str],  # a hash of each of the user's modules
        "runs on": str,  # the engine
        "searched": list[str],  # the searched hyperparameters; a hash of the config would not see their order
        # Only where they apply.
        "order of the recipes": NotRequired[list[list[str]]],  # in which nested target configs draw initial weights
        "whole numbers": NotRequired[list[str]],  # ranges that a torch optimizer's signature made integer
        "digits": NotRequired[dict[str, int]],  # of ranges so narrow that they are rounded to more digits than usual
        "predictor": NotRequired[str],  # a hash of the way from a user's raw rows to features
    },
)


@dataclass(frozen=True)
class Identity:
    """A study's key in the store, and what was hashed to make it."""

    key: str  # TASK-OPTIMIZER-HASH
    definition: StudyDefinition


def trial_config(spec: StudySpec) -> Json:
    """Return the config keys that alter a trial and do not have their default values.

    The paths of the data are left out, because the data is identified by its content, wherever it is kept. The keys
    that only say how far a study goes, such as the number of trials, are left out too.
    """
    plain = without_defaults(spec)
    run_config = plain.pop("run")
    config = {key: value for key, value in run_config.items() if key not in KEYS_FROM_SEARCH} | plain
    for section, left_out in (("task", ("train", "test", "files")), ("search", EXTENT_KEYS)):
        config[section] = {key: value for key, value in config[section].items() if key not in left_out}
    config["optimizer"].pop("method_keys", None)  # they follow from the space and the optimizer's code
    return config


def identify(problem: Problem, spec: StudySpec, space: Space) -> Identity:
    """Collect all that a study's trials depend on, and hash it into the study's key.

    `StudyDefinition` explains each entry. An optional entry is left out if it is empty.
    """
    run = spec.run
    config = _without_device_index(trial_config(spec))
    configured = run.optimizer.space
    has_user_data = run.task.data in USER_DATA or run.task.train
    optional = {
        "order of the recipes": list(nested_key_orders(config["task"])),
        "whole numbers": [
            axis.name for axis in space.axes if axis.name in configured and axis.range != configured[axis.name]
        ],
        "digits": {axis.name: axis.digits for axis in space.axes if axis.digits > DEFAULT_DIGITS},
        "predictor": models.predictor_hash(models.describe_predictor(problem)) if has_user_data else None,
    }
    definition = config | {
        "data": problem.data.fingerprint[:16],
        "code": code_hashes(run.outside_code),
        "runs on": run.engine_kind.name,
        "searched": [axis.name for axis in space.axes],
        **{name: value for name, value in optional.items() if value},
    }
    key = f"{slug(run.task.name)}-{slug(run.optimizer.name)}-{digest(definition)[:12]}"
    return Identity(key, cast(StudyDefinition, definition))


def _without_device_index(config: Mapping[str, Any]) -> Json:
    """Return the config with each device reduced to its kind, such as "cuda" for "cuda:1".

    A trial's result does not depend on which device of a kind runs it. `engine` is dropped too, because a list of
    devices sets that key and a single device does not. A study's definition names the engine separately.
    """
    if "device" not in config:
        return dict(config)
    rest = {key: value for key, value in config.items() if key not in ("device", "engine")}
    kinds = device_kinds(config["device"])
    if kinds == ["cpu"]:
        return rest
    return rest | {"device": kinds if len(kinds) > 1 else kinds[0]}


def describe_changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """List the first few differences between two study definitions, as in "passes 30 -> 60", or "" for none."""
    # A definition from an earlier release lacks these keys, which is no change.
    assumed_unchanged = {name: new[name] for name in ("runs on", "searched", "predictor") if name in new}
    before = _flat_definition(assumed_unchanged | _without_device_index(old))
    after = _flat_definition(new)
    changes = []
    for key in sorted(before | after):
        if before.get(key) == after.get(key):
            continue
        if key.startswith("the code"):
            changes.append(key)
        elif key == "data" and "task.command" in after:
            changes.append("the content of the command's files")
        elif key == "data" and after.get("task.data") == "loop":
            changes.append("the content of task.files")
        else:
            changes.append(f"{key} {before.get(key, 'default')} -> {after.get(key, 'default')}")
    named = ", ".join(changes[:_MOST_CHANGES_NAMED])
    unnamed_count = len(changes) - _MOST_CHANGES_NAMED
    return f"{named} and {unnamed_count} more" if unnamed_count > 0 else named


def _flat_definition(definition: Mapping[str, Any]) -> Json:
    """Return a definition under dotted keys, with the hash of each user's module under "the code of MODULE"."""
    code = {f"the code of {module}": code_hash for module, code_hash in definition.get("code", {}).items()}
    return flatten({**definition, "code": None}) | code

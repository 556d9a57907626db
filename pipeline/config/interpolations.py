"""The interpolations in a task's config, such as ${task.model}, which are resolved again for each variant."""

from collections.abc import Iterator
from typing import Any

from omegaconf import DictConfig, OmegaConf

# The key under which a resolved config of `compare` keeps them, as {path inside `task`: the text with ${…}}.
INTERPOLATIONS = "interpolations in the task"

KeyPath = tuple[Any, ...]  # the keys and list indices that lead to a value


def kept_interpolations(config: DictConfig) -> dict[str, Any]:
    """Return the entry that keeps a config's interpolations, or {} if it has none or cannot have variants."""
    if "vary" not in config:
        return {}
    found = dict(_find_interpolations(OmegaConf.to_container(config.task, resolve=False)))
    return {INTERPOLATIONS: found} if found else {}


def resolve_again(config: dict[str, Any], changed_keys: list[str]) -> dict[str, Any]:
    """Return the `task` section with its interpolations resolved anew, after these keys inside it were set.

    An interpolation that one of those keys has replaced stays replaced.
    """
    changed = [tuple(key.split(".")) for key in changed_keys]
    interpolations = {
        ".".join(map(str, ("task", *path))): text
        for path, text in config.get(INTERPOLATIONS, {}).items()
        if not any(path[: len(prefix)] == prefix for prefix in changed)
    }
    if not interpolations:
        return config["task"]
    # The keys that are no identifiers were added after composing, and may hold any Python object.
    context = OmegaConf.create({key: value for key, value in config.items() if str(key).isidentifier()})
    for key, text in interpolations.items():
        if OmegaConf.select(context, key.rpartition(".")[0]) is not None:  # else its whole section has been replaced
            OmegaConf.update(context, key, text, merge=False)
    task: Any = OmegaConf.to_container(context.task, resolve=True)
    return task


def _find_interpolations(value: Any, path: KeyPath = ()) -> Iterator[tuple[KeyPath, str]]:
    """Yield the path and the text of each interpolation in nested dicts and lists."""
    if isinstance(value, str) and "${" in value:
        yield path, value
    elif isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _find_interpolations(item, (*path, key))

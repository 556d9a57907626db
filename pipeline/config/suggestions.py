"""Suggestions for a mistyped config key or name, such as "did you mean search.trials?"."""

import difflib
from collections.abc import Collection, Iterable, Mapping

_MIN_NAME_SIMILARITY = 0.6  # difflib's default, which catches two swapped letters in a name of three
_MIN_KEY_SIMILARITY = 0.7  # stricter, because there are many more keys to match by chance
_SAME_SECTION_BONUS = 0.1
_MAX_SUGGESTIONS = 3
_MAX_LISTED = 12
# What other libraries call some of the keys. No similarity of spelling would find these.
_SYNONYMS = {
    "lr": "alpha",
    "learning_rate": "alpha",
    "step_size": "alpha",
    "step_length": "alpha",
    "batch": "batch_size",
    "epochs": "passes",
    "max_epochs": "passes",
    "n_jobs": "workers",
    "num_workers": "workers",
    "random_state": "seed",
    "min": "low",
    "max": "high",
}


def nearest_names(name: str, names: Iterable[str]) -> list[str]:
    """Return the names that are spelt most like `name`: usually one, several if they tie, and none if none is close."""
    similarities = {candidate: _similarity(name, candidate) for candidate in names}
    return _best({candidate: value for candidate, value in similarities.items() if value >= _MIN_NAME_SIMILARITY})


def nearest_keys(key: str, keys: Iterable[str]) -> list[str]:
    """Return the dotted keys that the unknown `key` most likely stands for, or none if none is close.

    Only the last part of each key is compared, so that `trials` finds `search.trials`. Keys in the same section as
    `key` are preferred.
    """
    section, _, name = key.rpartition(".")
    spellings = (name, _SYNONYMS.get(name, name))
    scores = {}
    for candidate in keys:
        candidate_section, _, candidate_name = candidate.rpartition(".")
        similarity = max(_similarity(spelling, candidate_name) for spelling in spellings)
        if similarity >= _MIN_KEY_SIMILARITY and candidate != key:
            scores[candidate] = similarity + (_SAME_SECTION_BONUS if candidate_section == section else 0)
    return _best(scores)


def did_you_mean(suggestions: Iterable[str]) -> str:
    """Return "did you mean A or B?", or "" if there is nothing to suggest."""
    alternatives = " or ".join(suggestions)
    return f"did you mean {alternatives}?" if alternatives else ""


def advise_on_name(name: str, names: Collection[str]) -> str:
    """Return the end of a message about an unknown name: the nearest name if one is close, and all of the choices."""
    if question := did_you_mean(nearest_names(name, names)):
        return f"{question} The choices are {', '.join(names)}"
    return f"choose from {', '.join(names)}"


def unknown_key_message(key: str, section_keys: Collection[str], other_keys: Iterable[str] = ()) -> str:
    """Return the error message for an unknown key.

    It suggests the nearest key. If none is close, it lists the section's keys when they are few, and otherwise says
    where to find them.

    Args:
        key: the unknown key, dotted.
        section_keys: the valid keys of its section, dotted in the same way.
        other_keys: valid keys of other sections.
    """
    advice = did_you_mean(nearest_keys(key, [*section_keys, *other_keys]))
    if not advice and 0 < len(section_keys) <= _MAX_LISTED:
        advice = f"choose from {', '.join(section_keys)}"
    return f"unknown key {key}; {advice or 'add --cfg job to a command to see all of its keys'}"


def _similarity(typed: str, candidate: str) -> float:
    """Return how alike two words are spelt, from 0 to 1, ignoring case."""
    return difflib.SequenceMatcher(None, typed.lower(), candidate.lower()).ratio()


def _best(scores: Mapping[str, float]) -> list[str]:
    """Return the first few of the candidates that share the highest score."""
    highest = max(scores.values(), default=None)
    return [candidate for candidate, score in scores.items() if score == highest][:_MAX_SUGGESTIONS]

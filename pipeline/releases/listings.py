"""The summary that `history` lists for a result, for the records of earlier releases, which have no tags for it."""

import ast
import re
from collections.abc import Mapping, Sequence


def study_keys(params: Mapping[str, str]) -> list[str]:
    """Return the keys of a comparison's studies from its MLflow params, or [] if the list is absent or cut short."""
    if not params.get("studies", "").endswith("]"):
        return []
    return list(ast.literal_eval(params["studies"]))


def missing_tags(
    kind: str,
    name: str,
    tags: Mapping[str, str],
    params: Mapping[str, str],
    finals: Mapping[str, float],
    seeds: Sequence[str | None],
) -> dict[str, str]:
    """Return the tags that summarize an MLflow run today, inferred from what an earlier release recorded.

    Args:
        kind: "comparison", "study", "run" or "night".
        name: the MLflow run's name.
        tags: its tags.
        params: its params.
        finals: the last value of each of its metrics.
        seeds: for a comparison, which has no seed among its params, that of its first study. Otherwise empty.
    """
    distinguishing = {
        "λ": params.get("task.l2", params.get("l2")),
        "seed": params.get("seed", seeds[0] if seeds else None),
        "passes": params.get("passes"),
    }
    about = [f"{key}={value}" for key, value in distinguishing.items() if value]
    inferred = {}
    if kind == "comparison" and (name_parts := re.fullmatch(r"comparison of (.*?) \((.*)\)", name)):
        inferred["pipeline.optimizer"] = name_parts[1]
        about.insert(0, name_parts[2])
    return inferred | {"pipeline.about": ", ".join(about), "pipeline.outcome": _outcome(kind, tags, finals)}


def _outcome(kind: str, tags: Mapping[str, str], finals: Mapping[str, float]) -> str:
    """Return one line on how a recorded comparison, nightly sweep, study or run ended."""
    if kind == "comparison":
        sentences = re.split(r"(?<=\.) (?=\S)", tags.get("pipeline.verdict", ""))
        return sentences[0]
    if kind == "night":
        return f"regressions: {finals.get('regressions', 0):g}"
    objective = finals.get("best_objective", finals.get("objective"))
    if objective is None or tags.get("pipeline.state") == "diverged":
        return "diverged"
    if kind == "study":
        return f"objective {objective:.7g}, the best of {tags.get('pipeline.trials')} trials"
    return f"objective {objective:.7g}"

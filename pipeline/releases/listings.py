"""What a list shows of a result, for the records of both releases, which had no tags for that."""

import ast
import re
from collections.abc import Mapping, Sequence


def study_keys(params: Mapping[str, str]) -> list[str]:
    """Of a comparison."""
    return list(ast.literal_eval(params["studies"])) if params.get("studies", "").endswith("]") else []


def missing_tags(
    kind: str,
    name: str,
    tags: Mapping[str, str],
    params: Mapping[str, str],
    finals: Mapping[str, float],
    seeds: Sequence[str | None],
) -> dict[str, str]:
    """`seeds` has that of a comparison's first study."""
    about = {"λ": params.get("task.l2", params.get("l2")), "seed": params.get("seed", *seeds or [None])}
    words = [f"{key}={value}" for key, value in (about | {"passes": params.get("passes")}).items() if value]
    found = {}
    objective = finals.get("best_objective", finals.get("objective"))
    if kind == "comparison":
        outcome = re.split(r"(?<=\.) (?=\S)", tags.get("pipeline.verdict", ""))[0]
        if named := re.fullmatch(r"comparison of (.*?) \((.*)\)", name):
            found["pipeline.optimizer"] = named[1]
            words = [named[2], *words]
    elif kind == "night":
        outcome = f"regressions: {finals.get('regressions', 0):g}"
    elif objective is None or tags.get("pipeline.state") == "diverged":
        outcome = "diverged"
    else:
        outcome = f"objective {objective:.7g}" + (
            f", the best of {tags.get('pipeline.trials')} trials" if kind == "study" else ""
        )
    return found | {"pipeline.about": ", ".join(words), "pipeline.outcome": outcome}

"""What a night measured, which is also what a baseline holds, and the baseline's file."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pipeline.config.optimizer import Params
from pipeline.config.parsing import as_plain, parse
from pipeline.config.specs import StudySpec
from pipeline.releases import keys
from pipeline.storage.store import digest, write_atomically
from pipeline.workflows.identity import config_of
from tasks.errors import InputError
from tasks.options.checking import checked_dataclass
from tasks.problem import Problem, fingerprint

FORMAT = 1
Sample = list[float | None]  # a value per repeat; None for a run that diverged or missed its target
_UPDATE = "If that is meant, write a new one with update=true"


@checked_dataclass
class OptimizerResults:
    config_hash: str
    settings: Params  # of the baseline's median winner
    target: float  # what the baseline's winners reached in half of the budget
    objective: Sample  # of each repeat's winner on a fresh seed, as are the next two
    passes_to_target: Sample
    test_accuracy: Sample  # empty without test data
    fixed_objective: Sample  # at `settings`
    diverged_trials: Sample  # as a share of each repeat's trials
    budget_used: float  # gradients really computed, as a share of the budget; 0 for a loop


@checked_dataclass
class CaseResults:
    overrides: tuple[str, ...]
    data: str
    data_hash: str
    optimizers: dict[str, OptimizerResults]
    relative_seconds: dict[str, float]  # by operation, in units of the calibration workload


@checked_dataclass
class Results:
    suite: str
    commit: str
    processor: str
    seed: int
    cases: dict[str, CaseResults]


def config_hash(spec: StudySpec, config: Callable[[StudySpec], dict[str, Any]] = config_of) -> str:
    """Users' own code is left out: a change to it is what the night is there to judge."""
    return digest([{key: value for key, value in config(spec).items() if key != "seed"}, spec.search.trials])[:12]


def data_hash(problem: Problem) -> str:
    """Of the training rows, so that a baseline holds with or without an optional test file."""
    return fingerprint([problem.data.train, problem.data.validation])[:16]


def write(path: Path, results: Results) -> None:
    """Each sample on one line, so that a change reads well in a diff."""
    text = json.dumps({"format": FORMAT} | as_plain(results), indent=2, ensure_ascii=False, allow_nan=False)
    text = re.sub(r"\[\n([^\[\]{}\"]*)\]", lambda found: f"[{' '.join(found[1].split())}]", text)
    write_atomically(path, f"{text}\n".encode())


def read(path: Path) -> Results:
    if not path.is_file():
        raise InputError(f"there is no baseline at {path}; name one with baseline=, or write it with update=true")
    try:
        content: Any = json.loads(path.read_bytes())
        if (found := content.pop("format")) != FORMAT:
            raise InputError(f"it has format {found} and this version reads {FORMAT}")
        return parse(Results, content)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not a baseline that can be read ({error}); delete it, or set baseline=") from None


def check_fits(path: Path, baseline: Results, name: str, problem: Problem, specs: dict[str, StudySpec]) -> None:
    """Refuse a baseline that was made for something other than this case."""
    case = baseline.cases.get(name)
    if case is None:
        raise InputError(f"the baseline {path} has no case {name}. {_UPDATE}")
    if case.data_hash != data_hash(problem):
        raise InputError(f"the baseline {path} was made on other data for {name}: {case.data}. {_UPDATE}")
    for optimizer, spec in specs.items():
        if optimizer not in case.optimizers:
            raise InputError(f"the baseline {path} has no {optimizer} in {name}. {_UPDATE}")
        if case.optimizers[optimizer].config_hash not in (config_hash(spec), config_hash(spec, keys.config_of)):
            raise InputError(
                f"the baseline {path} was made with other settings for {optimizer} in {name}: its config "
                f"files changed, or the overrides, which were {' '.join(case.overrides)}. {_UPDATE}"
            )

"""The results of a nightly sweep, and the baseline file, which holds those of an earlier sweep.

The fields of the classes here are the keys of that file and of result.json.
"""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pipeline.config.optimizer import Params
from pipeline.config.parsing import as_plain, parse
from pipeline.config.specs import StudySpec
from pipeline.engines.metric_names import Direction
from pipeline.releases import keys
from pipeline.storage.store import digest
from pipeline.workflows.identity import trial_config
from tasks.atomic_write import write_atomically
from tasks.errors import InputError
from tasks.options.checking import checked_dataclass
from tasks.problem import Problem, fingerprint

FORMAT = 1
Sample = list[float | None]  # a value per repeat; None for a run that diverged or missed its target
_HOW_TO_UPDATE = "If that is intended, write a new baseline with update=true"
_LIST_OF_NUMBERS = re.compile(r"\[\n([^\[\]{}\"]*)\]")  # as `json.dumps` indents it


@checked_dataclass
class OptimizerResults:
    """One optimizer's results on one case. A repeat is a whole tuning, and its winner is its best trial."""

    config_hash: str
    settings: Params  # the hyperparameters of the baseline's median winner
    target: float  # the value of `metric` that the baseline's winners reached in half of the budget
    objective: Sample  # the value of `metric`; of each repeat's winner on a fresh seed, as are the next two
    passes_to_target: Sample
    test_accuracy: Sample  # empty without test data
    fixed_objective: Sample  # of runs at `settings`, where tuning cannot hide a fault
    diverged_trials: Sample  # as a share of each repeat's trials
    budget_used: float  # gradients really computed, as a share of the budget; 0 for a user's loop
    metric: str = "objective"  # the one that was tuned on; a baseline that names none has the objective
    direction: Direction = "minimize"


@checked_dataclass
class CaseResults:
    """The results of all optimizers on one case of a suite."""

    overrides: tuple[str, ...]  # the case's Hydra overrides
    data: str  # where the data came from
    data_hash: str
    optimizers: dict[str, OptimizerResults]
    relative_seconds: dict[str, float]  # by operation, in units of the calibration workload


@checked_dataclass
class SuiteResults:
    """Everything that one nightly sweep measured, and where it ran."""

    suite: str
    commit: str
    processor: str
    seed: int
    cases: dict[str, CaseResults]


def config_hash(spec: StudySpec, to_config: Callable[[StudySpec], dict[str, Any]] = trial_config) -> str:
    """Return a hash of a study's config and number of trials, without its seed.

    The user's code is left out, because a change to it is what the sweep is there to judge.

    `to_config` turns the spec into the dict that is hashed. Another function gives the hash that an earlier release
    made.
    """
    config = {key: value for key, value in to_config(spec).items() if key != "seed"}
    return digest([config, spec.search.trials])[:12]


def data_hash(problem: Problem) -> str:
    """Return a hash of the training and validation rows.

    The test rows are left out, so that a baseline holds with or without an optional test file.
    """
    return fingerprint([problem.data.train, problem.data.validation])[:16]


def write(path: Path, results: SuiteResults) -> None:
    """Write a baseline as JSON, with each list of numbers on one line so that a change reads well in a diff."""
    text = json.dumps({"format": FORMAT} | as_plain(results), indent=2, ensure_ascii=False, allow_nan=False)
    text = _LIST_OF_NUMBERS.sub(lambda match: f"[{' '.join(match[1].split())}]", text)
    write_atomically(path, f"{text}\n".encode())


def read(path: Path) -> SuiteResults:
    """Read a baseline, or raise an InputError if the file is missing or is something else."""
    if not path.is_file():
        raise InputError(f"there is no baseline at {path}; name one with baseline=, or write it with update=true")
    try:
        content: Any = json.loads(path.read_bytes())
        file_format = content.pop("format")
        if file_format != FORMAT:
            raise InputError(f"it has format {file_format} and this version reads {FORMAT}")
        return parse(SuiteResults, content)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not a baseline that can be read ({error}); delete it, or set baseline=") from None


def check_fits(path: Path, baseline: SuiteResults, name: str, problem: Problem, specs: dict[str, StudySpec]) -> None:
    """Raise an InputError unless the baseline was made with the same data, optimizers and configs for this case.

    The baseline holds the earlier results that a nightly sweep is compared with, and was read from `path`. A case is
    one task of the sweep, here the one called `name`.
    """
    case = baseline.cases.get(name)
    if case is None:
        raise InputError(f"the baseline {path} has no case {name}. {_HOW_TO_UPDATE}")
    if case.data_hash != data_hash(problem):
        raise InputError(f"the baseline {path} was made on other data for {name}: {case.data}. {_HOW_TO_UPDATE}")
    for optimizer, spec in specs.items():
        if optimizer not in case.optimizers:
            raise InputError(f"the baseline {path} has no {optimizer} in {name}. {_HOW_TO_UPDATE}")
        current_hash = config_hash(spec)
        hash_in_earlier_releases = config_hash(spec, keys.former_trial_config)
        if case.optimizers[optimizer].config_hash not in (current_hash, hash_in_earlier_releases):
            raise InputError(
                f"the baseline {path} was made with another config for {optimizer} in {name}: its config "
                f"files changed, or the overrides, which were {' '.join(case.overrides)}. {_HOW_TO_UPDATE}"
            )

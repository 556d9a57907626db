"""The best hyperparameters of a stored study, and how they carry over into another search space."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import optuna
from optuna.storages import BaseStorage, JournalStorage
from optuna.storages.journal import JournalFileBackend
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial

from pipeline.config.optimizer import Params
from pipeline.search.axes import Axis
from pipeline.search.journal import study_names
from pipeline.search.proposals import params_key
from pipeline.search.space import Space
from tasks.errors import InputError

_MOST_TRIALS = 3  # a fixed number, so that a study stays the same when it is extended
_ATTRIBUTE = "warm start"


def read_journal(path: Path) -> BaseStorage:
    """Open a journal file that another command may be writing to, without locking or repairing it."""
    try:
        return JournalStorage(JournalFileBackend(str(path)))
    except (ValueError, KeyError, TypeError, AssertionError):
        raise InputError(f"search.warm_start cannot read {path}, which is damaged") from None


def best_hyperparameters(storage: BaseStorage, name: str) -> list[Params]:
    """Return the searched hyperparameters of a study's few best trials by its own criterion, best first."""
    study = optuna.load_study(study_name=name, storage=storage)
    sign = -1 if study.direction == StudyDirection.MAXIMIZE else 1

    def sort_key(trial: FrozenTrial) -> tuple[float, float]:
        """Order trials by their value, and break ties, which are common for accuracies, by the final objective."""
        objectives = [value for value in trial.user_attrs.get("objective", ()) if value is not None]
        return sign * (trial.value or 0.0), objectives[-1] if objectives else 0.0

    complete = [trial for trial in study.get_trials(deepcopy=False) if trial.user_attrs.get("state") == "complete"]
    if not complete:
        raise InputError(f"search.warm_start={name} has no complete trial to start from")
    # The number is fixed, so that a warm-started study begins with the same trials when it is extended.
    return _distinct([trial.params for trial in sorted(complete, key=sort_key)])[:_MOST_TRIALS]


def remembered(storage: BaseStorage, name: str, read: Callable[[], list[Params]]) -> list[Params]:
    """Return the hyperparameters cached in a database under `name`, first caching `read()` if there are none.

    They are kept as a user attribute of an Optuna study that has this name and no trials.
    """
    saved = optuna.load_study(study_name=name, storage=storage).user_attrs if name in study_names(storage) else {}
    if _ATTRIBUTE in saved:
        return saved[_ATTRIBUTE]
    trials = read()
    optuna.create_study(storage=storage, study_name=name, load_if_exists=True).set_user_attr(_ATTRIBUTE, trials)
    return trials


def carried_over(trials: Sequence[Params], space: Space) -> tuple[list[Params], list[str]]:
    """Convert an earlier study's trials into entries of `search.initial` for this space.

    The second result has a phrase for the user on each change that was needed, such as moving a value into its range.
    There are no entries if the space searches none of the trials' hyperparameters.
    """
    axes = {axis.name: axis for axis in space.axes}
    old_names = list(dict.fromkeys(name for params in trials for name in params))
    changes = [f"{name} was not searched there, and starts at its default" for name in axes if name not in old_names]
    changes += [f"{name} is not searched here" for name in old_names if name not in axes]
    entries = []
    for params in trials:
        entry = {}
        for name, value in params.items():
            if name not in axes:
                continue
            if axes[name].contains(value):
                entry[name] = value
            elif (nearest := _nearest_in_range(axes[name], value)) is not None:
                entry[name] = nearest
                changes.append(f"{name}={value} is outside its range, and becomes {nearest}")
            else:
                changes.append(f"{name}={value} is outside its range, and becomes the default")
        if entry:
            entries.append(entry)
    return _distinct(entries), list(dict.fromkeys(changes))


def _nearest_in_range(axis: Axis, value: Any) -> Any:
    """Return the number in the axis's range that is nearest to `value`, or None if either is not numeric."""
    if type(value) not in (int, float):
        return None
    if axis.range.choices:
        numbers = [choice for choice in axis.range.choices if type(choice) in (int, float)]
        return min(numbers, key=lambda choice: abs(choice - value), default=None)
    return axis.rounded(min(max(value, axis.low), axis.high))


def _distinct(trials: Sequence[Params]) -> list[Params]:
    return list({params_key(params): params for params in trials}.values())

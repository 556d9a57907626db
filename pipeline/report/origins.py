"""Where the hyperparameters that a comparison recommends are from: which tuning, and which of its trials."""

from pipeline.analysis.outcomes import Contestant


def chosen_index(contestant: Contestant) -> int:
    """Return the position, from 0, of the tuning whose hyperparameters are recommended. Seeds tell tunings apart."""
    return [tuning.seed for tuning in contestant.tunings].index(contestant.chosen.seed)


def describe_origin(contestant: Contestant) -> str:
    """Return a phrase such as "tuning 3 of 6 (seed=2), trial 17 of 48", or "" if nothing was tuned or is recommended.

    The number of trials matters, because `tune` may have run the same study for longer and selected another trial.
    """
    selection = contestant.recommended
    tuning = contestant.chosen
    if not (selection and tuning.study.searched):
        return ""
    count = len(contestant.tunings)
    which = f"tuning {chosen_index(contestant) + 1} of {count}" if count > 1 else "the only tuning"
    return f"{which} (seed={tuning.seed}), trial {selection.number} of {len(tuning.study.trials)}"

"""The words for studies that end with no hyperparameters to recommend, and for what went wrong in their runs."""

from collections.abc import Sequence

from pipeline.analysis.outcomes import Comparison, RunResult, Tuning
from pipeline.report.wording import join_names
from tasks.messages import counted


def why_tuning_failed(tuning: Tuning) -> str | None:
    """Return why a tuning has no hyperparameters to recommend, or None if it has some."""
    if tuning.recommended:
        return None
    if tuning.study.selection:
        return f"no hyperparameters can be recommended: {describe_failed_selection(tuning.reruns)}"
    trials = tuning.study.trials
    return " ".join([f"every trial {_describe_endings(trials)}.", *_describe_causes(trials)])


def why_comparison_failed(comparison: Comparison) -> str | None:
    """Return why a comparison has no hyperparameters to recommend for any optimizer, or else None.

    This covers only selected hyperparameters that then diverged or failed on every fresh seed (`reruns`). The result
    is also None if no optimizer selected any.
    """
    selected = {name: contestant for name, contestant in comparison.contestants.items() if contestant.reruns}
    if not selected or any(contestant.recommended for contestant in selected.values()):
        return None
    name, contestant = next(iter(selected.items()))
    return (
        f"no hyperparameters can be recommended for any {comparison.noun} on {comparison.task}. "
        f"For {name}, {describe_failed_selection(contestant.reruns)}"
    )


def describe_failed_selection(fresh_runs: Sequence[RunResult]) -> str:
    """Return how and why selected hyperparameters were unsuccessful on all fresh seeds. It begins in lower case."""
    seeds = "the fresh seed" if len(fresh_runs) == 1 else f"all {counted(len(fresh_runs), 'fresh seed')}"
    sentences = [f"the selected ones {_describe_endings(fresh_runs)} on {seeds}.", *_describe_causes(fresh_runs)]
    if any(run.trajectory.failure for run in fresh_runs):
        sentences.append("The same command tries the failed runs again.")
    return " ".join(sentences)


def divergence_cause(run: RunResult) -> str:
    """Return what made a user's loop count as diverged, such as "objective was nan at step 3", or "" if unknown."""
    return run.trajectory.divergence


def _describe_endings(runs: Sequence[RunResult]) -> str:
    """Return how runs that did not complete ended, such as "diverged or failed"."""
    states = {run.trajectory.state for run in runs}
    words = {"diverged": "diverged", "failed": "failed", "pruned": "was pruned"}
    return join_names([word for state, word in words.items() if state in states], "or")


def _describe_causes(runs: Sequence[RunResult]) -> list[str]:
    """Return sentences on why runs were unsuccessful: the cause of the first divergence, and the first error.

    Lowering the step length `alpha` is suggested only if the run has such a hyperparameter.
    """
    diverged = [run for run in runs if run.trajectory.state == "diverged"]
    failures = [run.trajectory.failure for run in runs if run.trajectory.failure]
    sentences = []
    if cause := next(filter(None, map(divergence_cause, diverged)), ""):
        sentences.append(f"In the first that diverged, {cause}.")
    elif diverged and diverged[0].trajectory.is_reported:  # a run of a user's training loop
        sentences.append("A loop diverges if its objective explodes, or if that or a validation metric is not finite.")
    if diverged and "alpha" in diverged[0].params:
        sentences.append("Try to lower optimizer.alpha or its range.")
    if failures:
        sentences.append(f"The first error was: {failures[0].cause.rstrip('.')}.")
    return sentences

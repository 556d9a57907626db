"""The words for runs that do not depend on their seed."""

from collections.abc import Iterable, Iterator, Sequence

from pipeline.analysis.outcomes import Comparison
from pipeline.analysis.samples import samples_by_optimizer
from pipeline.analysis.verdict import Verdict
from pipeline.report.wording import join_names

USE_RUN_SEED = "Seed it with run.seed, or not at all, since the global generators are seeded for each run already."
_GENERATOR_NAMES = {"random": "Python's random", "numpy": "NumPy", "torch": "torch"}


def describe_self_seeding(generators: Iterable[str]) -> str:
    """Return a clause that names the global random generators to which a user's training loop gives its own seed."""
    names = [_GENERATOR_NAMES.get(generator, generator) for generator in sorted(set(generators))]
    return f"the loop ignores run.seed and sets its own seed for {join_names(names)}"


def describe_identical_runs(comparison: Comparison, verdict: Verdict) -> str:
    """Return a clause that says for which optimizers the seeds changed nothing, or "" if there are none."""
    return seeds_changed_nothing_for(verdict.identical_runs, len(samples_by_optimizer(comparison)))


def seeds_changed_nothing_for(names: Sequence[str], total: int) -> str:
    """Return the clause "the seeds changed nothing for A and B", or "" if `names` is empty.

    `total` is the number of optimizers. If the clause holds for all of them, their names are left out.
    """
    if not names:
        return ""
    clause = "the seeds changed nothing"
    return clause if len(names) == total else f"{clause} for {join_names(names)}"


def identical_runs_remarks(comparison: Comparison, verdict: Verdict) -> Iterator[str]:
    """Yield why the verdict has no error rate, if runs on different seeds were identical."""
    if verdict.has_error_rate or not verdict.pairs:
        return
    remark = (
        f"The runs of {join_names(verdict.identical_runs)} were identical on different seeds, so they count as one "
        "run for each tuning, and no error rate over seeds is claimed."
    )
    if comparison.budget.is_reported:  # the task is a user's training loop
        remark += (
            " If the loop has any randomness, take its seed from run.seed, or from {seed} in a command: the order may "
            "be that of one seed only."
        )
    yield remark

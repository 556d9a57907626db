"""A study's conclusion in words: what to use, how sure that is, what matters, and whether to search further."""

from typing import NamedTuple

import numpy as np

from pipeline.analysis.importance import Importances
from pipeline.analysis.metrics import count_unsuccessful
from pipeline.analysis.outcomes import Selection
from pipeline.analysis.seeding import seeds_changed_nothing
from pipeline.engines.metric_names import is_test_metric
from pipeline.report.classifiers import describe_test_metrics
from pipeline.report.study_findings import StudyFindings, count_states
from pipeline.report.wording import SYMBOLS, format_difference, in_display_order, join_names, printable
from tasks.messages import counted

_LEAST_TRIALS_TO_JUDGE_PROGRESS = 12
# A gain is negligible below this share of the distance from the best trial to a typical early one.
_NEGLIGIBLE_GAIN = 0.01


class Advice(NamedTuple):
    """A sentence, and the override to which it leads up, if there is one."""

    text: str
    override: str = ""


class StudyStatement(NamedTuple):
    """The text at the top of a study's report."""

    headline: str
    trial_counts: str
    certainty: str  # empty, like the rest, if there are no hyperparameters to recommend
    importance: str
    further_search: list[Advice]


def state_findings(findings: StudyFindings) -> StudyStatement:
    """Return the conclusions of a study."""
    study = findings.study
    selection = findings.tuning.recommended
    if selection is None:
        return StudyStatement("No hyperparameters can be recommended.", count_states(study), "", "", [])
    shown = in_display_order([name for name in selection.params if name in study.searched] or selection.params)
    values = ", ".join(printable(f"{SYMBOLS.get(name, name)} = {selection.params[name]}") for name in shown)
    return StudyStatement(
        headline=f"Selected hyperparameters: {values or 'none, as the optimizer has none'}",
        trial_counts=count_states(study),
        certainty=" ".join(_describe_certainty(findings, selection)),
        importance=describe_importances(findings.importances, study.searched),
        further_search=_advise_on_search(findings, selection),
    )


def describe_importances(importances: Importances, searched: tuple[str, ...]) -> str:
    """Return a sentence that names the most important hyperparameter, or says why none can be named.

    It is empty if nothing was searched.
    """
    if len(searched) < 2:
        return "".join(f"The only searched hyperparameter is {printable(name)}." for name in searched)
    if not importances.shares:
        return (
            f"There are too few trials to tell which hyperparameter is most important: {importances.trials} have a "
            f"result, and it takes {importances.trials_needed}."
        )
    if not importances.clear:
        return f"No hyperparameter is clearly important: in {importances.trials} trials, none stands out from noise."
    first, *others = (f"{printable(name)} ({format_share(importances.shares[name])})" for name in importances.clear)
    rest = f", followed by {join_names(others[:2])}" if others else "; no other has a clear effect"
    return f"The most important hyperparameter is {first}{rest}."


def format_share(share: float) -> str:
    """Return an importance as a percentage."""
    return f"{share:.0%}" if share >= 0.01 else "under 1%"


def _describe_certainty(findings: StudyFindings, selection: Selection) -> list[str]:
    """Return sentences on how the selected hyperparameters did on fresh seeds, and how many trials did as well."""
    runs = findings.tuning.reruns
    label = findings.score.label
    own_score = findings.format_score(findings.scores[selection.number])
    if not runs:
        return [
            f"They were not run on fresh seeds. Their {label} of {own_score} is from the seed that they were selected "
            "on, so it is likely to be optimistic."
        ]
    seeds = counted(len(runs), "fresh seed")
    scores = findings.fresh_scores
    finite = scores[np.isfinite(scores)]
    if not len(finite):
        sentences = [f"They reached the target on none of {seeds}."]
    elif seeds_changed_nothing([runs]):
        sentences = [f"Their {label} is {findings.format_score(finite[0])} on all {seeds}: the seed changed nothing."]
    else:
        median, low, high = map(findings.format_score, (np.median(scores), finite.min(), finite.max()))
        middle = f"has a median of {median}, and " if np.isfinite(np.median(scores)) else ""
        sentences = [f"On {seeds}, their {label} {middle}ranges from {low} to {high}."]
        sentences.append(f"On the seed of the search it was {own_score}.")
    distances = np.abs(findings.scores[list(findings.study.ranking)] - findings.scores[selection.number])
    if (rivals := int((distances <= _seed_spread(findings)).sum()) - 1) > 0:
        closeness = "differed from that by less than the seeds' range" if _seed_spread(findings) else "tied"
        sentences.append(f"{counted(rivals, 'other trial')} {closeness}, and may be just as good.")
    if unsuccessful := count_unsuccessful(runs, findings.largest_class_share):
        sentences.append(f"On {unsuccessful} of these seeds the run diverged, failed or learned nothing.")
    if any(is_test_metric(metric.name) for metric in findings.fresh_metrics[1:]):
        sentences.append(f"Medians on the fresh seeds: {describe_test_metrics(runs, findings.largest_class_share)}.")
    return sentences


def _seed_spread(findings: StudyFindings) -> float:
    """Return the distance from the best to the worst finite score on fresh seeds, or 0 without two."""
    finite = findings.fresh_scores[np.isfinite(findings.fresh_scores)]
    return float(np.ptp(finite)) if len(finite) else 0.0


def _advise_on_search(findings: StudyFindings, selection: Selection) -> list[Advice]:
    """Return whether wider ranges or more trials are likely to find something better."""
    study = findings.study
    if not study.searched:
        return [Advice("Nothing was searched, since every hyperparameter is fixed.")]
    importances = findings.importances
    advice = []
    for edge in selection.edges:
        if importances.clear and edge.param not in importances.clear:
            outlook = f"but has no clear effect. To widen the range{edge.unit_note} anyway, add"
        else:
            outlook = f"so a better value may lie beyond it. Widen the range{edge.unit_note} with"
        text = f"{printable(edge.param)} is at the {edge.side} end of its range, {outlook}"
        advice.append(Advice(text, edge.override))
    return [*advice, _advise_on_trials(findings, in_these_ranges=" in these ranges" if advice else "")]


def _advise_on_trials(findings: StudyFindings, in_these_ranges: str) -> Advice:
    """Return whether more trials are likely to help, judged by what the second half of the trials gained."""
    count = len(findings.study.trials)
    if count < findings.planned_trials:
        return Advice(f"Time ran out after {count} of {findings.planned_trials} trials. The same command goes on.")
    if not findings.more_trials:
        return Advice(f"Every combination{in_these_ranges} has been tried.")
    if count < _LEAST_TRIALS_TO_JUDGE_PROGRESS:
        return Advice("The trials are too few to show that the search has settled. Go on with", findings.more_trials)

    half = count // 2
    late = f"the last {count - half} of {count} trials"
    before, after = findings.best_so_far[[half - 1, -1]]
    if not np.isfinite(before):
        found = f"only {late} gave a result" if np.isfinite(after) else "no trial reached the target"
        return Advice(f"More trials may help, since {found}. Go on with", findings.more_trials)
    unlikely = f"More trials{in_these_ranges} are unlikely to help much"
    gain = abs(before - after)
    if not gain:
        return Advice(f"{unlikely}: {late} found nothing better.")
    gained = f"{late} improved the best {findings.score.short_label} by {format_difference(findings.score, gain)}"
    if gain <= _seed_spread(findings):
        return Advice(f"{unlikely}: {gained}, which is less than it varies between seeds.")
    early = findings.scores[:half]
    if gain <= _NEGLIGIBLE_GAIN * abs(np.median(early[np.isfinite(early)]) - after):
        return Advice(f"{unlikely}: {gained}, which is under {_NEGLIGIBLE_GAIN:.0%} of its lead over a typical trial.")
    return Advice(f"More trials may help: {gained}. Go on with", findings.more_trials)

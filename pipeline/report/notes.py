"""The text that MLflow shows for a run, study or comparison: a one-line outcome, and a description in Markdown."""

from collections.abc import Mapping, Sequence

import numpy as np

from pipeline.analysis import metrics
from pipeline.analysis.outcomes import RunResult, Tuning
from pipeline.analysis.samples import best_medians
from pipeline.config.specs import SearchSpec
from pipeline.engines.metric_names import Goal
from pipeline.report import classifiers, markdown
from pipeline.report.failures import why_tuning_failed
from pipeline.report.origins import describe_origin
from pipeline.report.standings import Standings
from pipeline.report.statement import Statement
from pipeline.report.wording import capitalized, describe_edge, format_hyperparameters, join_names, task_lines
from tasks.messages import counted, format_key_values

Links = Mapping[str, str]  # {link text: address}
_CLEARLY_BEHIND = ("worse", "tie, slower", "no result", "learned nothing")  # values of `Standing.status`


def run_outcome(run: RunResult, goal: Goal) -> str:
    """Return a line with a run's final objective or validation metric, or else its state, and its hyperparameters."""
    result: str = run.trajectory.state
    for metric in (metrics.named_metric(goal.curve, goal), *metrics.summary_metrics(goal, run)):
        if metrics.is_measured(metric, [run]):
            result = f"{metric.short_label} {metric.read(run):.7g}"
            break
    return f"{result} with {format_hyperparameters(run.params)}"


def study_outcome(tuning: Tuning, search: SearchSpec) -> str:
    """Return a line with a study's selected hyperparameters and their median result, on fresh seeds if it has any."""
    study = tuning.study
    if not study.selection:
        return f"none of {counted(len(study.trials), 'trial')} completed"
    if not tuning.recommended:
        return f"the selected hyperparameters were unsuccessful on all of {counted(len(tuning.reruns), 'fresh seed')}"
    metric = metrics.metric_tuned_for(search)
    median = np.median(metric.values(tuning.reruns or [study.selection.average]))
    return f"{metric.short_label} {median:.7g} with {format_hyperparameters(study.selection.params)}"


def describe_medians(
    runs: Sequence[RunResult], search: SearchSpec, largest_class_share: float | None, digits: int = 7
) -> str:
    """Return the runs' medians as a list in words: the metric that was tuned on, the objective, the test metrics."""
    shown = [metrics.metric_tuned_for(search)]
    if search.metric_name != "objective" and metrics.is_measured(metrics.OBJECTIVE, runs):
        shown.append(metrics.OBJECTIVE)
    parts = [f"{metric.short_label} {np.median(metric.values(runs)):.{digits}g}" for metric in shown]
    return ", ".join([*parts, classifiers.describe_test_metrics(runs, largest_class_share)])


def comparison_outcome(standings: Standings) -> str:
    """Return a comparison's verdict in a line that is short enough for MLflow's table of runs."""
    verdict = standings.verdict
    if verdict.self_seeded:
        return "no verdict: the loop ignores run.seed"
    best = best_medians(standings.comparison, standings.metric)
    has_leader = verdict.pairs and verdict.ranking[0] in best and verdict.ranking[0] not in verdict.learned_nothing
    if not (verdict.best or has_leader):
        return standings.statement.headline
    is_tied = not verdict.best and len(best) > 1
    outcome = f"{join_names(best)} tie for the best median" if is_tied else _who_is_ahead(standings)
    return "; ".join(filter(None, [outcome, standings.statement.headline_parts.identical_runs]))


def _who_is_ahead(standings: Standings) -> str:
    """Return in a few words how the top-ranked optimizer stands against the others."""
    verdict = standings.verdict
    if verdict.best and verdict.lower_test_loss:
        return f"{verdict.best} has the best training objective; {verdict.lower_test_loss} has a lower test loss"
    if verdict.best and verdict.scope == "settings":
        return f"{verdict.best} is best, for the selected hyperparameters only"
    if verdict.best:
        return f"{verdict.best} is best"
    leader, *others = standings.rows
    equivalent = [row.optimizer for row in others if row.status == "equivalent"]
    if equivalent and not verdict.in_the_running:  # no optimizer is still undecided against the leader
        return f"{leader.optimizer} is equivalent to {join_names(equivalent)}"
    not_clearly_behind = [row.optimizer for row in others if row.status not in _CLEARLY_BEHIND]
    if not not_clearly_behind:  # the others learned nothing, or have no result
        return f"{leader.optimizer} has the best median, but no clear lead"
    return f"{leader.optimizer} has the best median; no clear lead over {join_names(not_clearly_behind, 'or')}"


def study_description(tuning: Tuning, search: SearchSpec, largest_class_share: float | None, links: Links) -> str:
    """Return the Markdown that describes a study: links, its selected hyperparameters, and how they did."""
    study = tuning.study
    selection = study.selection
    assert selection
    if failure := why_tuning_failed(tuning):
        return "\n\n".join([markdown.links(links), markdown.escape(capitalized(failure))])
    sentences = [f"They come from trial {selection.number} of {len(study.trials)}."]
    if tuning.reruns:
        unsuccessful = metrics.count_unsuccessful(tuning.reruns, largest_class_share)
        sentences.append(
            f"Unsuccessful runs on fresh seeds: {unsuccessful} of {len(tuning.reruns)}. "
            f"Medians: {describe_medians(tuning.reruns, search, largest_class_share)}."
        )
    if study.ranking[0] != selection.number:
        sentences.append(f"Trial {study.ranking[0]} was the best on the study's seed, but not when run on more seeds.")
    sentences += [f"The selected {describe_edge(edge)}." for edge in selection.edges]
    heading = f"**Selected hyperparameters:** {markdown.escape(format_key_values(selection.params))}"
    return "\n\n".join([markdown.links(links), heading, markdown.escape(" ".join(sentences))])


def comparison_description(standings: Standings, links: Links, links_by_optimizer: Mapping[str, Links]) -> str:
    """Return the Markdown that describes a comparison: links, the verdict, the selected hyperparameters, remarks."""
    comparison = standings.comparison
    statement = standings.statement
    items = []
    for row in standings.rows:
        name = markdown.escape(row.optimizer)
        hyperparameters = markdown.escape(standings.selected_hyperparameters(row))
        optimizer_links = markdown.links(links_by_optimizer.get(comparison.name_of(row.optimizer), {}))
        if origin := describe_origin(comparison.contestants[row.optimizer]):
            hyperparameters += f", from {origin}:"
        items.append(f"- **{name}** ({row.status}): {hyperparameters} {optimizer_links}")
    paragraphs = [
        verdict_description(statement, links, "The selected hyperparameters:", items),
        markdown.escape(task_lines(comparison)[0]),
    ]
    return "\n\n".join(paragraphs)


def verdict_description(statement: Statement, links: Links, heading: str, items: Sequence[str]) -> str:
    """Return the Markdown of a verdict's page in MLflow: links, the verdict, a list under `heading`, and remarks."""
    paragraphs = [
        markdown.links(links),  # first, with the headline, because MLflow folds away all but three lines
        f"**{markdown.escape(statement.headline)}**",
        markdown.escape(" ".join(statement.details)),
        heading,
        "\n".join(items),
        *map(markdown.escape, statement.remarks),
    ]
    return "\n\n".join(paragraphs)

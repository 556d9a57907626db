"""What MLflow shows of a result: its outcome in a line, and its description in Markdown."""

from collections.abc import Mapping, Sequence

import numpy as np

from pipeline.analysis import measures
from pipeline.analysis.criteria import tuned_for
from pipeline.analysis.failures import count_failures
from pipeline.analysis.outcomes import RunResult, Tuning
from pipeline.config.specs import SearchSpec
from pipeline.report import classifiers, markdown
from pipeline.report.standings import Standings
from pipeline.report.wording import at_edge, joined, provenance, settings_line
from tasks.messages import counted, in_full

Links = Mapping[str, str]  # addresses by their words


def run_outcome(run: RunResult) -> str:
    known = (each for each in (measures.OBJECTIVE, *measures.ON_VALIDATION_ROWS) if measures.is_known(each, [run]))
    found = next((f"{each.short_label} {each.read(run):.7g}" for each in known), run.trajectory.state)
    return f"{found} with {settings_line(run.params)}"


def study_outcome(tuning: Tuning, search: SearchSpec) -> str:
    study = tuning.study
    if not study.selection:
        return f"none of {counted(len(study.trials), 'trial')} completed"
    runs = tuning.reruns or [study.selection.average]
    measure = tuned_for(search)
    return f"{measure.short_label} {np.median(measure.values(runs)):.7g} with {settings_line(study.selection.params)}"


def medians(runs: Sequence[RunResult], search: SearchSpec, largest_class_share: float | None, digits: int = 7) -> str:
    """First of what they were tuned for."""
    objective = [measures.OBJECTIVE] if measures.is_known(measures.OBJECTIVE, runs) else []
    shown = dict.fromkeys([tuned_for(search), *objective])
    parts = [f"{each.short_label} {np.median(each.values(runs)):.{digits}g}" for each in shown]
    return ", ".join([*parts, classifiers.on_test_rows(runs, largest_class_share)])


def comparison_outcome(standings: Standings) -> str:
    verdict = standings.verdict
    rows = standings.rows
    if verdict.best and verdict.lower_test_loss:
        return f"{verdict.best} has the best training objective; {verdict.lower_test_loss} has a lower test loss"
    if verdict.best:
        return f"{verdict.best} is best" + (", for these settings only" if verdict.scope == "settings" else "")
    if not verdict.pairs or verdict.ranking[0] in verdict.learned_nothing:
        return standings.statement.headline
    if (same := [row.optimizer for row in rows if row.status == "equivalent"]) and not verdict.in_the_running:
        return f"{rows[0].optimizer} is equivalent to {joined(same)}"
    close = [
        row.optimizer for row in rows[1:] if row.status not in ("worse", "tie, slower", "no result", "learned nothing")
    ]
    return f"{rows[0].optimizer} has the best median; no clear lead over {joined(close, 'or')}"


def of_study(tuning: Tuning, search: SearchSpec, largest_class_share: float | None, links: Links) -> str:
    study = tuning.study
    fresh = tuning.reruns
    choice = tuning.study.selection
    assert choice
    sentences = [f"It is trial {choice.number} of {len(study.trials)}."]
    if fresh:
        failed = count_failures(fresh, largest_class_share)
        sentences.append(
            f"On {counted(len(fresh), 'fresh seed')} it failed on {failed}, and its medians are: "
            f"{medians(fresh, search, largest_class_share)}."
        )
    if study.ranking[0] != choice.number:
        sentences.append(f"Trial {study.ranking[0]} was the best on the study's own seed, but not on further ones.")
    sentences += [f"Its {at_edge(edge)}." for edge in choice.edges]
    heading = f"**Setting to use:** {markdown.text(in_full(choice.params))}"
    return "\n\n".join([heading, markdown.links(links), markdown.text(" ".join(sentences))])


def of_comparison(standings: Standings, links: Links, by_optimizer: Mapping[str, Links]) -> str:
    statement = standings.statement
    rows = [
        f"- **{markdown.text(row.optimizer)}** ({row.status}): {markdown.text(settings_line(row.params))} "
        + markdown.links(by_optimizer.get(standings.comparison.name_of(row.optimizer), {}))
        for row in standings.rows
    ]
    parts = [markdown.links(links), f"**{markdown.text(statement.headline)}**"]  # MLflow folds away all but three lines
    parts += [markdown.text(" ".join(statement.details)), "The settings to use:", "\n".join(rows)]
    return "\n\n".join([*parts, *map(markdown.text, (*statement.remarks, provenance(standings.comparison)[0]))])

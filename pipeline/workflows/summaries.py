"""Recording a summary in MLflow: a verdict across several comparisons, such as one for each task."""

from collections.abc import Mapping
from pathlib import Path

from pipeline.analysis.outcomes import Comparison
from pipeline.report import markdown, notes
from pipeline.report.standings import Standings
from pipeline.report.statement import Statement
from pipeline.tracking.summaries import SummaryWriter
from pipeline.workflows.session import Session


def record_summary(
    session: Session, across: str, comparisons: Mapping[str, Comparison], statement: Statement, page: Path
) -> str:
    """Record a verdict across several comparisons, and return its MLflow run ID. Repeating this adds nothing.

    Args:
        session: holds the connection to MLflow.
        across: what differs between the comparisons, as a plural such as "tasks".
        comparisons: the comparisons as `publish` returned them, each by a label such as its task's name.
        statement: the verdict across them.
        page: the summary's page in the store. All files in its folder become artifacts. The folder's name is the
            summary's key, so it must change with every option that changes the verdict.
    """
    run_ids = {label: comparison.run_id for label, comparison in comparisons.items()}
    record = SummaryWriter(session.recorder, across, page.parent.name, run_ids)
    links, links_by_label = record.links(page.name)
    items = []
    for label, comparison in comparisons.items():
        links[f"Chart for {markdown.escape(label)}"] = links_by_label[label]["chart"]
        outcome = markdown.escape(notes.comparison_outcome(Standings.of(comparison)))
        items.append(f"- **{markdown.escape(label)}**: {outcome} {markdown.links(links_by_label[label])}")
    description = notes.verdict_description(statement, links, "The comparisons:", items)
    return record.finish(page.parent, statement.text, statement.finding, description)

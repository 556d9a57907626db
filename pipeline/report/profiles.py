"""Performance profiles (Dolan and Moré): how often each optimizer is within a factor of the fastest."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from pipeline.report.canvas import draw_line, log_scale, sheet
from pipeline.report.overall import COSTS, ratios_by_cost
from pipeline.report.standings import Standings
from pipeline.report.style import styles_in
from pipeline.report.wording import joined, provenance
from tasks.messages import counted


def profiles_figure(tables: Sequence[Standings]) -> Figure:
    footer = [f"{table.comparison.task}. {' '.join(provenance(table.comparison))}" for table in tables]
    by_cost = ratios_by_cost(tables)
    styles = styles_in(*(table.comparison for table in tables))
    curves = dict.fromkeys(table.target.curve.replace("_", " ") for table in tables if table.target)
    title = (
        f"Performance profiles over {counted(len(tables), 'task')}, to a target for the {joined(list(curves), 'or')}"
    )
    figure, panels = sheet(title, footer, styles, len(by_cost), panel_height=2.4)
    for axes, (cost, by_optimizer) in zip(panels, by_cost.items(), strict=True):
        everything = np.concatenate(list(by_optimizer.values()))
        steps = np.unique([1.0, *everything[np.isfinite(everything)]])
        steps = np.append(steps, max(2.0, 1.3 * steps[-1]))
        for name, factors in by_optimizer.items():
            shares = 100 * (factors[:, None] <= steps).mean(axis=0)
            draw_line(axes, styles[name], steps, shares, drawstyle="steps-post")
        log_scale(axes, "x")
        count = len(everything) // len(by_optimizer)
        part = f", on {counted(count, 'task')}" if count < len(tables) else ""
        axes.set(xlabel=f"{COSTS[cost]} to target ÷ the fewest{part}", ylabel="tasks within that factor (%)")
        axes.set_ylim(-4, 104)
    return figure

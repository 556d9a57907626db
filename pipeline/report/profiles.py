"""Performance profiles (Dolan and Moré): how often each optimizer is within a factor of the fastest."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from pipeline.report.canvas import draw_line, new_figure, set_log_scale
from pipeline.report.overall import COST_UNITS, ratios_by_cost
from pipeline.report.standings import Standings
from pipeline.report.style import styles_in
from pipeline.report.wording import join_names, task_lines
from tasks.messages import counted


def profiles_figure(tables: Sequence[Standings]) -> Figure:
    """Return the performance profiles over these tasks, with a panel for passes and one for seconds."""
    by_cost = ratios_by_cost(tables)
    optimizer_styles = styles_in(*(table.comparison for table in tables))
    target_curves = list(dict.fromkeys(table.target.metric.short_label for table in tables if table.target))
    targets = join_names(target_curves, "or")
    title = f"Performance profiles over {counted(len(tables), 'task')}: cost to reach the target {targets}"
    footer = [f"{table.comparison.task}. {' '.join(task_lines(table.comparison))}" for table in tables]
    figure, panels = new_figure(title, footer, optimizer_styles, panels=len(by_cost), panel_height=2.4)
    for axes, (cost, by_optimizer) in zip(panels, by_cost.items(), strict=True):
        all_ratios = np.concatenate(list(by_optimizer.values()))
        factors = np.unique([1.0, *all_ratios[np.isfinite(all_ratios)]])
        factors = np.append(factors, max(2.0, 1.3 * factors[-1]))  # so that the last step has a width
        for name, ratios in by_optimizer.items():
            percent_within = 100 * (ratios[:, None] <= factors).mean(axis=0)
            draw_line(axes, optimizer_styles[name], factors, percent_within, drawstyle="steps-post")
        set_log_scale(axes, "x")
        label = f"{COST_UNITS[cost]} to target ÷ the fewest"
        task_count = len(all_ratios) // len(by_optimizer)
        if task_count < len(tables):
            label += f", on {counted(task_count, 'task')}"
        axes.set(xlabel=label, ylabel="tasks within that factor (%)")
        axes.set_ylim(-4, 104)
    return figure

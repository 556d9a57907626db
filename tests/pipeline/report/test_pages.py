import csv
import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from pipeline.analysis.gaps import Gaps, best_objectives
from pipeline.analysis.judging import judge
from pipeline.analysis.outcomes import Edge
from pipeline.report import rerun_figures
from pipeline.report.canvas import house_style
from pipeline.report.exports import escape_tex, write_csv, write_tex
from pipeline.report.overall import cost_ratios
from pipeline.report.pages import write_report, write_summary
from pipeline.report.standings import Standings
from pipeline.report.statement import state_verdict
from pipeline.report.style import assign_styles, style_of
from pipeline.report.terminal import format_comparison
from tasks.messages import Remark
from tests.support.made_up import HOSTILE, comparison, contestant, noisy, on_edge, tuned

pytestmark = [pytest.mark.slow, pytest.mark.figures, pytest.mark.filterwarnings("error")]

NOTE = r"A stand-in: 100% of $\nonsense{$ 数据"
EVERY_OPTIMIZER = [path.stem for path in sorted((Path(__file__).parents[3] / "conf" / "optimizer").glob("*.yaml"))]


def standings(entries, **changes):
    made = comparison(entries, **changes)
    return Standings(made, judge(made))


def read_csv(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def awkward():
    edgy = on_edge(contestant(noisy(0.2)), Edge("alpha", "high", "wider=<i>"))
    entries = {"sgd": edgy, "_<i>mine": [0.3] * 7 + [None] * 3, "lost": []}
    return comparison(entries, task=HOSTILE, notes=(NOTE,))


@pytest.fixture(scope="module")
def report(awkward, tmp_path_factory):
    return write_report(awkward, tmp_path_factory.mktemp("report") / "new")


def test_the_page_is_self_contained_and_each_figure_is_a_pdf_and_a_png(report):
    page = report.read_text(encoding="utf-8")
    figures = re.findall(r'<figure id="(\w+)"', page)
    assert figures == ["gap", "seeds", "curves", "trials", "sensitivity_alpha", "sensitivity_beta"]
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}
    for name in figures:
        assert (report.parent / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (report.parent / "figures" / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_the_page_names_what_went_wrong(report):
    page = report.read_text(encoding="utf-8")
    for text in ("diverged on 3 seeds: 7, 8, 9", "alpha is at the high end", "lost has no result", NOTE):
        assert text in page


def test_users_text_stays_text(report):
    page = report.read_text(encoding="utf-8")
    assert "&lt;b&gt;=1+1&#39;" in page
    assert HOSTILE not in page
    assert "<i>" not in page
    assert {row["task"] for row in read_csv(report.with_name("table.csv"))} == {HOSTILE}
    latex = report.with_name("table.tex").read_text(encoding="utf-8")
    assert r"\textless{}b\textgreater{}=1+1\textquotesingle{}" in latex
    assert r"100\% of \$\textbackslash{}nonsense\{\$" in latex
    assert escape_tex("a\n\n^^5c&#_~") == r"a  \textasciicircum{}\textasciicircum{}5c\&\#\_\textasciitilde{}"


@pytest.mark.parametrize("task", ["=1+1", "+1", "-1", "@A1", "\t=1"])
def test_a_spreadsheet_runs_no_formula(task, tmp_path):
    write_csv([standings({"sgd": [0.2]}, task=task)], tmp_path / "table.csv")
    assert read_csv(tmp_path / "table.csv")[0]["task"].startswith("'")


def test_the_csv_holds_the_reruns_numbers_in_full(report):
    first, second, third = read_csv(report.with_name("table.csv"))
    finals = np.sort(noisy(0.2))
    assert float(first["objective"]) == np.median(finals)
    assert (float(first["objective_low"]), float(first["objective_high"])) == (finals[1], finals[8])
    assert (second["diverged"], second["objective_high"], second["passes_to_target"]) == ("3", "inf", "inf")
    assert (third["standing"], third["objective"]) == ("no result", "")


def test_a_caption_for_a_paper_has_the_findings_without_the_suggestions(tmp_path):
    caveat = Remark("The search was cut short", suggestion="raise search.timeout")
    results = standings({"a": [0.2], "b": [0.3]}, caveats=(caveat,), objective_rows=50, sampling={"a": "shuffle"})
    write_tex([results], tmp_path / "table.tex")
    latex = (tmp_path / "table.tex").read_text(encoding="utf-8")
    for finding in ("50 training rows.", "apart (shuffled epochs); this holds only", "The search was cut short."):
        assert finding in latex
    assert "apart (shuffled epochs), so use seeds=6 or more; this holds only" in results.statement.headline
    assert "The search was cut short; raise search.timeout." in results.statement.remarks


def test_passes_and_seconds_to_a_given_target():
    (row,) = standings({"sgd": contestant([0.0] * 3, arrival=10)}, target=0.5**4).rows
    assert (row.estimates["passes_to_target"].value, row.estimates["seconds_to_target"].value) == (5, 0.05)


def test_the_terminal_shows_the_source_the_edges_and_no_control_characters(awkward):
    text = format_comparison(replace(awkward, task="a\x1b[2Jb"))
    assert all(part in text for part in ("made-up curves", NOTE, "wider=<i>", "sgd is best"))
    assert "\x1b" not in text


def test_close_objectives_get_the_digits_that_tell_them_apart():
    text = format_comparison(comparison({"a": [0.123456781] * 10, "b": [0.123456789] * 10}))
    assert "0.123456781" in text
    assert "0.123456789" in text


def test_the_gap_figure_draws_medians_in_each_colour_and_names_the_data(awkward):
    with house_style():
        figure = rerun_figures.progress_figure(awkward, Gaps(awkward), "gap")
    ends = {line.get_color(): line.get_ydata()[-1] for line in figure.axes[0].lines}
    best = noisy(0.2).min()
    assert ends == pytest.approx(
        {style_of("sgd").colour: np.median(noisy(0.2)) - best, style_of("_<i>mine").colour: 0.3 - best}
    )
    assert figure.axes[0].get_yscale() == "log"
    assert [text.get_text() for text in figure.legends[0].texts] == ["sgd", "_<i>mine"]
    assert all(part in " ".join(t.get_text() for t in figure.texts) for part in (HOSTILE, "made-up", NOTE))


def test_the_best_value_seen_is_kept_apart_by_l2():
    made = comparison({"a": contestant([0.1], l2=1.0), "b": contestant([0.2], l2=2.0)})
    assert best_objectives(made) == {1.0: 0.1, 2.0: 0.2}


@pytest.mark.parametrize(
    "made",
    [
        comparison({"gd": contestant([0.2], accuracy=None)}),
        comparison({"a": []}),
        comparison({"a": [None] * 2}),
        comparison({"a": contestant([0.0], l2=1.0), "b": contestant([1.0])}, criterion="validation_accuracy"),
        comparison({"a": tuned(0.2, [], [0.2, None, None]), "b": tuned(0.3, 0.4, 0.5)}),
    ],
    ids=["one run and no test data", "no winner", "all diverged", "different l2", "a tuning that selected nothing"],
)
def test_thin_comparisons_still_get_a_report(made, tmp_path):
    headline = state_verdict(made, judge(made)).headline
    assert headline in write_report(made, tmp_path).read_text(encoding="utf-8")
    assert headline in " ".join(format_comparison(made).split())


def test_ten_thousand_trials_give_a_small_report(tmp_path):
    page = write_report(comparison({"sgd": contestant(noisy(0.2), trials=10_000)}), tmp_path)
    assert "<td>10000</td>" in page.read_text(encoding="utf-8")
    assert max(file.stat().st_size for file in tmp_path.rglob("*.*")) < 2_000_000


def test_profiles_are_ratios_to_the_fastest():
    def task(**arrivals):
        entries = {name: contestant([0.1 if at else 0.9], arrival=at or 1) for name, at in arrivals.items()}
        return standings(entries, target=0.1)

    found = cost_ratios([task(a=4, b=8), task(a=15, b=5), task(a=None, b=5), task(a=None)], "passes_to_target")
    assert found["a"].tolist() == [1, 3, np.inf, np.inf]
    assert found["b"].tolist() == [2, 1, 1, np.inf]


def test_the_summary_links_each_report(awkward, tmp_path):
    other = comparison({"sgd": noisy(0.3), "svrg2": noisy(0.2)})
    summary = write_summary([awkward, other], tmp_path, {HOSTILE: "a #1/report.html", "toy": "b/report.html"})
    page = summary.read_text(encoding="utf-8")
    assert 'href="a%20%231/report.html"' in page
    assert "fewer than two optimizers have a result on all of them" in page
    assert HOSTILE not in page
    assert NOTE in page
    assert (tmp_path / "figures" / "profiles.pdf").exists()
    assert len(read_csv(tmp_path / "summary.csv")) == 5


def test_colours_are_distinct_and_do_not_vary_between_processes():
    names = [*EVERY_OPTIMIZER, *(f"mine{number}" for number in range(30))]
    assert len({each.colour for each in assign_styles(names).values()}) == len(names)
    assert assign_styles(names) == assign_styles(reversed(names))
    assert style_of("lion").colour == "#999933"


def test_two_variants_never_get_similar_colours():
    for depth in range(2, 60):
        first, second = (style.colour for style in assign_styles(["depth=1", f"depth={depth}"]).values())
        assert math.dist(bytes.fromhex(first[1:]), bytes.fromhex(second[1:])) >= 100


@pytest.mark.parametrize("background", ["#FFFFFF", "#11171C"])  # of MLflow's two themes
def test_every_colour_stands_out_in_both_themes(background):
    def luminance(colour):
        parts = np.array(list(bytes.fromhex(colour[1:]))) / 255
        return np.where(parts <= 0.04045, parts / 12.92, ((parts + 0.055) / 1.055) ** 2.4) @ [0.2126, 0.7152, 0.0722]

    for name, style in assign_styles([*EVERY_OPTIMIZER, *(f"mine{number}" for number in range(30))]).items():
        dark, light = sorted([luminance(style.colour), luminance(background)])
        assert (light + 0.05) / (dark + 0.05) > 2.2, name  # WCAG's contrast ratio; #222222 has 1.1 in the dark


def test_the_chosen_target_is_one_that_most_optimizers_reach():
    rows = standings({"a": noisy(0.2), "b": noisy(0.2), "c": noisy(0.6)}).rows
    assert [np.isfinite(row.estimates["passes_to_target"].value) for row in rows] == [True, True, False]


def test_the_page_shows_the_spread_between_tunings_the_importances_and_the_caveats(tmp_path):
    steady = replace(tuned(*noisy(0.2, 7)), importances={"alpha": 0.75, "beta": 0.25})
    made = comparison({"steady": steady, "moody": tuned(0.25, 0.3, 0.3, 0.3, 0.4, 0.4, 0.5)}, caveats=("Not <i>fair.",))
    page = write_report(made, tmp_path).read_text(encoding="utf-8")
    assert re.search(r'id="spread".*moody</span></th><td>0.250000</td><td>0.500000</td>', page, re.DOTALL)
    assert re.search(r'id="importances".*75%.*25%.*id="spread"', page, re.DOTALL)
    assert "<li>Not &lt;i&gt;fair.</li>" in page
    assert "Not <i>fair." in format_comparison(made)


def test_a_target_is_shown_only_if_the_user_set_it():
    entries = {"a": noisy(0.2), "b": noisy(0.3)}
    assert "target" not in format_comparison(comparison(entries))
    assert "Passes to target" in format_comparison(comparison(entries, target=0.25))

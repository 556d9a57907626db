"""What a study's report says and draws, and the files beside it, for studies that follow a formula."""

import csv
import dataclasses
import html
import re
import shutil

import numpy as np
import pytest
import yaml
from omegaconf import OmegaConf

from pipeline.analysis.metrics import OBJECTIVE
from pipeline.analysis.outcomes import Edge
from pipeline.analysis.search_ranges import SearchRange
from pipeline.report.canvas import house_style
from pipeline.report.figure_names import sensitivity_figure_names
from pipeline.report.pages import study_page, write_report
from pipeline.report.study_figures import StudyFigures
from pipeline.report.study_files import write_selected_yaml, write_trials_csv
from pipeline.report.style import style_of
from pipeline.report.value_axis import ValueAxis
from tests.support import made_up
from tests.support.made_up_studies import UNIT, findings_of, sample, trial

MAXIMIZED = dataclasses.replace(OBJECTIVE, higher_is_better=True)
KINDS = SearchRange(choices=("<i>a", "=b", None))
RANGES = {"rate": SearchRange(1e-4, 10, is_log=True), "idle": UNIT, "net.kind": KINDS, "depth": UNIT}


def outcome(params):
    if params["rate"] > 1:
        return "diverged"
    if params["net.kind"] is None:
        return ValueError(f"<script> at {params['idle']}")
    return (np.log10(params["rate"]) + 2) ** 2 + 2 * (params["net.kind"] == "=b")


@pytest.fixture(scope="module")
def mixed():
    """A study with choices, failures, divergence, and a `depth` that is active only for one choice."""
    points = sample(RANGES, 90)
    for params in points:
        if params["net.kind"] != "=b":
            del params["depth"]
    return findings_of([trial(params, outcome(params)) for params in points], RANGES, fresh=[0.1, 0.3, 0.2])


def text_of(findings, element):
    """Return the plain text of the page's element with this ID."""
    content = re.search(rf'<(\w+) id="{element}">(.*?)</\1>', study_page(findings), re.DOTALL)[2]
    return " ".join(html.unescape(re.sub("<.*?>", " ", content)).split())


def in_order(values, **changes):
    trials = [trial({"x": number / 100}, value) for number, value in enumerate(values)]
    return findings_of(trials, {"x": UNIT}, **changes)


def test_the_top_says_what_to_use_how_sure_that_is_and_what_matters(mixed):
    best = min((run for run in mixed.study.trials if run.trajectory.final() is not None), key=OBJECTIVE.read)
    verdict = text_of(mixed, "verdict")
    assert f"rate = {best.params['rate']}" in verdict
    assert "On 3 fresh seeds, their final objective has a median of 0.2, and ranges from 0.1 to 0.3." in verdict
    assert re.search(r"most important hyperparameter is rate \(\d+%\), followed by net.kind \(\d+%\)\.", verdict)
    assert "idle no clear effect depth no clear effect" in text_of(mixed, "importances")
    assert "depth inactive" in text_of(mixed, "settings")


def test_failures_are_grouped_by_cause_and_placed(mixed):
    failed = sum(run.params["rate"] <= 1 and run.params["net.kind"] is None for run in mixed.study.trials)
    too_long = [run.params["rate"] for run in mixed.study.trials if run.params["rate"] > 1]
    page = study_page(mixed)
    failures = text_of(mixed, "failures")
    assert re.search(rf"{failed} trials failed \(.*?\)\. All have net.kind = None, .* ValueError: <script>", failures)
    assert re.search(rf"{len(too_long)} trials diverged .* All have rate ≥ {min(too_long)}, and no other", failures)
    assert "<script>" not in page
    assert "<i>" not in page


def test_failures_at_random_are_given_no_place():
    trials = [trial(params, OSError() if n % 8 == 0 else 1.0) for n, params in enumerate(sample(RANGES, 40))]
    assert "All have" not in text_of(findings_of(trials, RANGES), "failures")


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("values", "fresh", "advice"),
    [
        (np.linspace(9, 1, 20), [1.0, 1.1], "More trials may help: .* by 4.2. Go on with search.trials=40"),
        (np.linspace(9, 1, 20), [1.0, 6.0], "unlikely to help much: .* less than it varies between seeds"),
        (np.linspace(1, 9, 20), [1.0, 1.1], "unlikely to help much: the last 10 of 20 trials found nothing better"),
        ([*range(10, 0, -1), *[0.999] * 10], [], "unlikely to help much: .* under 1%"),
        ([3, 2, 1], [], "too few to show that the search has settled"),
    ],
)
def test_the_advice_follows_the_late_gain_in_either_direction(values, fresh, advice, sign):
    score = OBJECTIVE if sign > 0 else MAXIMIZED
    findings = in_order([sign * float(value) for value in values], fresh=sign * np.array(fresh), score=score)
    assert re.search(advice, text_of(findings, "further"))


def test_the_advice_names_edges_time_limits_and_an_exhausted_space():
    values = np.linspace(1, 9, 20)
    edge = Edge("x", "low", "optimizer.space.x.low=-1")
    assert "Widen the range with optimizer.space.x.low=-1" in text_of(in_order(values, edges=(edge,)), "further")
    assert "Time ran out after 20 of 48 trials" in text_of(in_order(values, planned_trials=48), "further")
    assert "Every combination has been tried" in text_of(in_order(values, more_trials=""), "further")


def test_doubts_are_stated():
    assert "not run on fresh seeds" in text_of(in_order([1.0, 2.0]), "certainty")
    assert "On 1 of these seeds the run diverged" in text_of(in_order([1.0], fresh=[1.0, 1.1, "diverged"]), "certainty")
    few = findings_of([trial(params, params["idle"]) for params in sample(RANGES, 6)], RANGES)
    assert "too few trials" in text_of(few, "importance")
    assert "too few trials" in text_of(few, "importances")


@pytest.mark.parametrize("higher_is_better", [False, True])
@pytest.mark.parametrize(
    "values",
    [
        0.0673 + np.geomspace(1e-7, 0.4, 50),
        np.linspace(-3, 5, 20),
        np.append(np.linspace(0.3, 2, 30), [1e25, 1e300]),
        np.array([0.5, 0.5]),
        np.geomspace(1e-12, 1e9, 40),
    ],
)
def test_the_value_axis_keeps_the_order_and_labels_its_ticks_truly(values, higher_is_better):
    values = -values if higher_is_better else values
    axis = ValueAxis.fit(values, higher_is_better)
    bottom, top = axis.limits()
    positions = axis.positions(np.sort(values))
    assert (np.diff(positions) >= 0).all()
    assert bottom < positions[0] <= positions[-1] < top
    assert np.ptp(np.quantile(positions, [0.1, 0.9])) > 0.3 * np.ptp(positions) or not np.ptp(values)
    assert len(axis.ticks()) >= 2
    for position, label in axis.ticks().items():
        assert bottom <= position <= top
        assert axis.positions(float(label.replace("−", "-").strip("≥≤ ")), clip=False) == pytest.approx(position)


@pytest.mark.slow
def test_the_figures_show_the_right_trials(mixed):
    trials = mixed.study.trials
    selected = trials[mixed.study.selection.number]
    with house_style():
        figures = {name: figure.axes[0] for name, figure in StudyFigures(mixed).all()}

    def marked(name, marker):
        return [x for line in figures[name].lines if line.get_marker() == marker for x in line.get_xdata()]

    assert marked("sensitivity_rate", "x") == [run.params["rate"] for run in trials if run.params["rate"] > 1]
    assert figures["sensitivity_rate"].get_xscale() == "log"
    assert [line.get_xdata()[0] for line in figures["sensitivity_rate"].lines[-2:]] == [1e-4, 10]
    drawn_depths = figures["sensitivity_depth"].lines[0].get_xdata()
    assert np.isfinite(drawn_depths).sum() == sum("depth" in run.params for run in trials)
    assert [label.get_text() for label in figures["sensitivity_net_kind"].get_xticklabels()] == ["<i>a", "=b", "None"]
    assert (figures["pair"].get_xlabel(), figures["pair"].get_ylabel()) == ("rate", "net.kind")
    ring = figures["pair"].lines[4]
    assert (ring.get_xdata()[0], round(ring.get_ydata()[0])) == (selected.params["rate"], 0)
    (in_colour,) = [line for line in figures["curves"].lines if line.get_color() == style_of("mine").colour]
    lowest_end = min(curve[-1, 1] for curve in figures["curves"].collections[0].get_segments() if len(curve))
    assert in_colour.get_ydata()[-1] == lowest_end


@pytest.mark.slow
@pytest.mark.figures
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("outcomes", [[0.0], ["diverged", OSError("full")], [1.0] * 14, [1e300, -1e300, "pruned"]])
def test_a_degenerate_study_has_a_page(outcomes):
    ranges = {"a": UNIT, "b": KINDS}
    trials = [trial(params, each) for params, each in zip(sample(ranges, len(outcomes)), outcomes, strict=True)]
    page = study_page(findings_of(trials, ranges))
    assert '<figure id="sensitivity_b">' in page
    assert ("No hyperparameters can be recommended" in page) == (outcomes[0] == "diverged")


def test_selected_yaml_nests_dotted_names_and_keeps_types(tmp_path):
    params = {"task.module.width": 8, "task.l": [1, 2], "options.name": "1e3", "a": None, "a.b.c": "no", "lr": 1e-5}
    write_selected_yaml(params, path := tmp_path / "selected.yaml")
    expected = {"task": {"module": {"width": 8}, "l": [1, 2]}, "name": "1e3", "a": None, "a.b.c": "no", "lr": 1e-5}
    assert yaml.safe_load(path.read_text()) == OmegaConf.to_container(OmegaConf.load(path)) == expected


def test_trials_csv_has_every_trial_and_no_formula(mixed, tmp_path):
    write_trials_csv(mixed, tmp_path / "trials.csv")
    with (tmp_path / "trials.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    for row, run in zip(rows, mixed.study.trials, strict=True):
        expected = outcome(run.params)
        assert float(row["rate"]) == run.params["rate"]
        assert row["depth"] == str(run.params.get("depth", ""))
        assert row["objective"] == (str(expected) if isinstance(expected, float) else "")
        assert bool(row["error"]) == isinstance(expected, Exception)
    assert {row["net.kind"] for row in rows} == {"<i>a", "'=b", "null"}
    assert [int(row["trial"]) for row in rows if row["selected"] == "True"] == [mixed.study.selection.number]


def test_a_hyperparameter_does_not_take_the_column_of_something_else(tmp_path):
    write_trials_csv(findings_of([trial({"state": 3, "objective": "hinge"}, 0.5)], {}), tmp_path / "trials.csv")
    (row,) = csv.DictReader((tmp_path / "trials.csv").read_text().splitlines())
    assert (row["state"], row["param_state"]) == ("complete", "3")
    assert (row["objective"], row["param_objective"]) == ("0.5", "hinge")


def test_every_hyperparameter_gets_a_file_name_of_its_own():
    names = sensitivity_figure_names(["a.b", "a_b", "A_b", "../x", "学习率", "宽度"]).values()
    assert len({name.lower() for name in names}) == 6
    assert all(re.fullmatch(r"\w+", name, re.ASCII) for name in names)


@pytest.mark.slow
@pytest.mark.figures
def test_both_reports_follow_a_dark_theme_and_fit_a_phone(mixed, tmp_path):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("needs chromium on PATH")
    # The comparison's optimizer searched the same choices and conditional hyperparameter as the study.
    plain = made_up.contestant(made_up.noisy(0.2))
    tuning = dataclasses.replace(plain.chosen, study=mixed.study)
    contestant = dataclasses.replace(plain, tunings=(tuning,), chosen=tuning)
    compared = write_report(made_up.comparison({"mine": contestant}), tmp_path / "compared")
    (tuned := tmp_path / "report.html").write_text(study_page(mixed), encoding="utf-8")

    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 390, "height": 800}, color_scheme="dark")
        for path in (tuned, compared):
            page.goto(path.as_uri())
            assert page.locator("figure[id^=sensitivity]").count() == len(RANGES)
            assert page.evaluate("document.documentElement.scrollWidth") == 390
            # The figures have 200 pixels to the inch, and tick labels of 7 points.
            scales = page.evaluate("[...document.images].map(image => image.width / image.naturalWidth)")
            assert min(scales) * 200 * 7 / 72 > 9
            figure = page.locator("#sensitivity_rate img")
            figure.screenshot(path=tmp_path / "figure.png")
            page.screenshot(path=tmp_path / "page.png")
            assert max(brightness(tmp_path / "figure.png"), brightness(tmp_path / "page.png")) < 0.25


def brightness(path):
    from matplotlib.image import imread

    return imread(path)[..., :3].mean()

"""Real results in Chromium: served by `pipeline.ui`, and by a plain MLflow server that recorded them."""

import contextlib
import re
import shutil
import signal
import socket
import urllib.request
from pathlib import Path
from unittest import mock

import pytest

from pipeline import api
from pipeline.report.style import style_of
from tests.support import slow_loops
from tests.support.commands import command, finish, start
from tests.support.servers import free_port, mlflow_server, wait_until

TASK = "<b>=1+1'"
OPTIMIZERS = ["adagrad", "sgd", "svrg1", "svrg2", "svrg3", "svrg4"]
QUIET_CHROMIUM = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE = 60_000  # milliseconds
SMALL = ["task=synthetic", "task.rows=500", "task.loss=logistic", "search.trials=16", "seeds=2"]
LAPTOP = {"width": 1366, "height": 657}

pytestmark = [pytest.mark.slow, pytest.mark.figures]


@contextlib.contextmanager
def serving(folder, **variables):
    """Run `pipeline.ui`, and yield its process, its address, and the printed links by the line above each."""
    with start("ui", "port=0", cwd=folder, env=variables) as process:
        try:
            output = ""
            while "Ctrl-C" not in output:
                output += (line := process.stdout.readline())
                assert line, process.stderr.read()
            links = dict(re.findall(r"(.*)\n +(http\S+)", output))
            yield process, re.search(r"MLflow is at (\S+)", output)[1], links
        finally:
            process.kill()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("browser")
    command("compare", *SMALL, "task.l2=0.01", f"task.name={TASK}", cwd=folder)
    command("train", "task=synthetic", "task.rows=500", "optimizer=gd", "seed=7", cwd=folder, with_out=False)
    two_tasks = ["tasks=[synthetic,digits1]", "task.rows=300", "task.loss=logistic", "optimizers=[gd,sgd]", "passes=3"]
    with mock.patch("pipeline.report.figures.draw_report_figures", return_value={}):
        command("compare", *two_tasks, "search.trials=4", "tunings=1", "seeds=2", cwd=folder, with_out=False)
    return folder


@pytest.fixture(scope="module")
def server(folder):
    with serving(folder) as served:
        yield served


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("needs chromium on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET_CHROMIUM)


@pytest.fixture
def page(browser):
    with browser.new_context(viewport=LAPTOP) as context:
        context.set_default_timeout(PATIENCE)
        yield context.new_page()


def link(server, name):
    """Return the one printed link whose label has the task and `name` in it."""
    (found,) = (address for label, address in server[2].items() if TASK in label and name in label)
    return found


def test_the_link_opens_on_every_median_on_a_log_chart_above_the_fold(page, server, tmp_path):
    page.goto(link(server, "comparison"))
    chart = page.locator(".js-plotly-plot").first
    lines = chart.locator(".scatterlayer .trace path.js-line")
    lines.nth(len(OPTIMIZERS) - 1).wait_for(state="attached")
    page.screenshot(path=tmp_path / "comparison.png")

    drawn = lines.evaluate_all(
        "paths => paths.map(path => [path.parentNode.parentNode.__data__, path.style.stroke])"
        ".map(([points, stroke]) => [points[0].trace.name, stroke, points.length])"
    )
    expected = {(name, f"rgb{tuple(bytes.fromhex(style_of(name).colour[1:]))}", 31) for name in OPTIMIZERS}
    assert set(map(tuple, drawn)) == expected  # MLflow draws each line twice, for its smoothing
    assert page.get_by_text("Medians over the fresh seeds").count() == 1
    assert chart.evaluate("plot => plot.layout.yaxis.type") == "log"
    assert chart.bounding_box()["width"] > 700
    assert chart.locator(".xtitle").text_content() == "passes"
    for part in (chart, page.get_by_text("svrg4 (gap)").first):
        box = part.bounding_box()
        assert box["y"] + box["height"] <= LAPTOP["height"]
    ticks = [float(text.replace("−", "-")) for text in chart.locator(".ytick text").all_text_contents()]
    assert 0 < min(ticks) < 1e-6

    page.reload()  # MLflow keeps the runs, and forgets the charts
    page.get_by_role("link", name="svrg2", exact=True).click()
    assert first_line(page) == ["Report", "Chart"]
    chart = follow(page, "Chart").locator(".js-plotly-plot").first
    chart.locator("path.js-line").first.wait_for(state="attached")
    assert chart.evaluate("plot => plot.layout.yaxis.type") == "log"


def first_line(page):
    """Return the links that begin a run's description, after checking that nothing covers any of them."""
    paragraph = page.locator("p", has=page.locator("a[href^='#/'][target=_blank]")).first
    paragraph.wait_for()
    assert paragraph.evaluate("paragraph => paragraph.previousElementSibling") is None
    links = paragraph.get_by_role("link")
    for each in links.all():
        each.click(trial=True)
    return links.all_inner_texts()


def contrast(first, second):
    """Return the contrast ratio of two CSS colours, as WCAG defines it."""

    def luminance(colour):
        channels = [int(value) / 255 for value in re.findall(r"\d+", colour)[:3]]
        red, green, blue = (c / 12.92 if c <= 0.04045 else ((c + 0.055) / 1.055) ** 2.4 for c in channels)
        return 0.2126 * red + 0.7152 * green + 0.0722 * blue

    darker, lighter = sorted(map(luminance, (first, second)))
    return (lighter + 0.05) / (darker + 0.05)


def test_a_study_opens_as_parallel_coordinates_that_show_in_the_dark_theme(page, server, tmp_path):
    page.emulate_media(color_scheme="dark")
    page.goto(link(server, "sgd study"))
    axes = page.locator(".parcoords .dimension .label")
    axes.first.wait_for(state="attached")
    page.screenshot(path=tmp_path / "study.png")
    assert {"log10_alpha", "beta", "log10_batch_size", "objective"} <= set(axes.all_text_contents())
    background = page.locator(".parcoords").evaluate("chart => getComputedStyle(chart).backgroundColor")
    scale = page.locator(".parcoords stop").evaluate_all("stops => stops.map(stop => stop.style.stopColor)")
    lines = page.locator("path.js-line")
    page.get_by_text("Objective by passes").evaluate("heading => heading.scrollIntoView()")
    lines.first.wait_for(state="attached")
    curves = lines.evaluate_all("paths => paths.map(path => path.style.stroke)")
    assert contrast(background, "rgb(0, 0, 0)") < 1.5
    assert len(set(scale)) > 5
    assert min(contrast(colour, background) for colour in scale + curves) >= 3
    page.get_by_role("link", name="Setting to use: sgd trial").click()
    assert first_line(page)[0] == "Chart of the trials"
    page.get_by_text("Selected hyperparameters:", exact=True).wait_for()
    page.get_by_role("link", name="sgd setting to use").first.wait_for()  # its logged model


def follow(page, name):
    """Click a link in a description, and return the new tab in which MLflow opens it."""
    with page.context.expect_page() as opened:
        page.get_by_role("link", name=name, exact=True).first.click()
    return opened.value


def three_clicks(page, address, experiment, kind, name):
    """Go from the front page to a result, and return its page and the text of the list that led there."""
    page.goto(address)
    page.get_by_role("link", name=experiment, exact=True).click()
    page = follow(page, kind)
    row = page.get_by_role("link", name=name).first
    row.wait_for()
    listed = page.locator(".ag-root").first.inner_text()
    row.click()
    return page, listed


def test_three_clicks_lead_to_a_comparison_with_its_verdict_and_report(page, server):
    page, listed = three_clicks(page, server[1], TASK, "comparisons", f"{TASK} comparison: λ=0.01, seed=0")
    assert "tie for the best median" in listed  # the four variants of SVRG all reach the optimum
    assert "sgd, adagrad" in listed
    page.get_by_text("No clear difference").first.wait_for()
    report = follow(page, "Report").frame_locator("iframe").first
    assert report.locator("h1").inner_text() == f"Optimizers on {TASK}"


def test_three_clicks_lead_to_a_single_run(page, server):
    page, listed = three_clicks(page, server[1], TASK, "runs", "gd")
    assert "seed=7" in listed
    assert first_line(page) == ["Chart"]


def test_a_printed_link_opens_the_verdict_across_tasks(page, server):
    (printed,) = (address for label, address in server[2].items() if "synthetic, digits1 summary of gd, sgd" in label)
    page.goto(printed)
    assert first_line(page) == ["Report", "Chart for synthetic", "Chart for digits1"]
    page.goto(f"{server[1]}/{page.get_by_role('link', name='Report', exact=True).get_attribute('href')}")
    page.frame_locator("iframe").first.get_by_text("On these 2 tasks").first.wait_for()


def test_a_team_server_leads_to_comparisons_studies_models_and_nights(page, tmp_path):
    port = free_port()
    address = f"http://127.0.0.1:{port}"
    (tmp_path / "conf" / "suite").mkdir(parents=True)
    (tmp_path / "conf" / "suite" / "mine.yaml").write_text(
        "name: mine\nrepeats: 8\neffects: {slowdown: 500}\n"
        "cases: {a: {optimizers: [gd], overrides: [task=synthetic, task.rows=300, passes=8, search.trials=8]}}"
    )
    with mlflow_server(tmp_path, port):
        team = f"tracking_uri={address}"
        by_accuracy = ["task.l2=null", "search.criterion=validation_accuracy", "optimizers=[sgd,lbfgs]"]
        command("compare", *SMALL, *by_accuracy, "search.trials=6", team, cwd=tmp_path)
        command("nightly", "suite=mine", "baseline=b.json", "update=true", team, "--config-dir", "conf", cwd=tmp_path)

        found, _ = three_clicks(page, address, "synthetic", "comparisons", "synthetic comparison: λ searched")
        chart = follow(found, "Chart").locator(".js-plotly-plot").first
        chart.locator("path.js-line").first.wait_for(state="attached")
        ends = dict(chart.evaluate("plot => plot.data.map(line => [line.name, line.y.at(-1)])"))
        curves = api.load(
            api.history(tracking_uri=address).query("kind == 'comparison'").name.item(), tracking_uri=address
        ).curves
        assert ends == pytest.approx(curves.query("passes == 30").groupby("optimizer").test_accuracy.median().to_dict())

        found, listed = three_clicks(page, address, "synthetic", "studies", "sgd study")
        assert "validation accuracy" in listed
        axes = follow(found, "Chart of the trials").locator(".parcoords .dimension .label")
        axes.first.wait_for(state="attached")
        assert re.fullmatch("valida.*curacy", axes.all_text_contents()[-1])  # MLflow shortens it

        found, _ = three_clicks(page, address, "synthetic", "nights", "mine night, baseline written")
        assert first_line(found) == ["Chart of past sweeps", "Trend", "Every check"]
        follow(found, "Trend").locator("img[src^='data:image'], img[src^='blob:']").first.wait_for()
        trend = follow(found, "Chart of past sweeps")
        trend.get_by_text("a gd (regressions)").first.wait_for()
        trend.get_by_role("link", name="a gd", exact=True).click()
        assert first_line(trend) == ["Chart of past sweeps"]

        page.goto(f"{address}/#/experiments/1/models?workflowType=machine_learning")
        page.get_by_role("link", name="lbfgs setting to use").wait_for()


def test_a_narrow_window_shows_the_standing(page, folder):
    page.set_viewport_size({"width": 640, "height": 900})
    page.goto((folder / "out" / "report.html").as_uri())
    box = page.locator(".results thead th", has_text="Standing").first.bounding_box()
    assert box["x"] + box["width"] <= 640


def test_the_report_opens_by_itself_with_no_console_error(page, folder, tmp_path):
    alone = Path(shutil.copy(folder / "out" / "report.html", tmp_path))
    complaints, requests = [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto(alone.as_uri())

    assert complaints == []
    assert [url for url in requests if not url.startswith("data:")] == [alone.as_uri()]
    assert page.locator("h1").inner_text() == f"Optimizers on {TASK}"
    assert "No clear difference" in page.locator("#verdict").inner_text()
    assert sorted(page.locator(".results tbody th").all_inner_texts()) == OPTIMIZERS
    widths = page.locator("img").evaluate_all("images => images.map(image => image.naturalWidth)")
    assert len(widths) == 8  # four figures of results, and one for each of the four hyperparameters
    assert all(widths)


def test_the_server_has_the_report(server, folder):
    run_id = re.search(r"viewStateShareKey=(\w+)", link(server, "comparison"))[1]
    with urllib.request.urlopen(f"{server[1]}/get-artifact?path=report.html&run_uuid={run_id}") as reply:
        assert reply.read() == (folder / "out" / "report.html").read_bytes()


def test_a_running_server_gets_links_and_no_second_server(server, tmp_path):
    done = finish(start("ui", cwd=tmp_path, env={"MLFLOW_TRACKING_URI": server[1]}), tmp_path)
    assert done.stderr == ""
    assert link(server, "comparison") in done.stdout


def test_a_busy_port_and_a_missing_store_are_one_line_each(folder, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = f"port={busy.getsockname()[1]}"
        for where, cause in ((folder, "cannot use port"), (tmp_path, "nothing is recorded")):
            done = finish(start("ui", port, cwd=where), where, expect=2)
            assert (done.stdout, done.stderr.count("\n")) == ("", 1)
            assert cause in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("stop", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, -signal.SIGTERM)])
def test_a_signal_ends_the_server_quietly(folder, tmp_path, stop, code):
    database = f"sqlite:///{folder / 'mlruns' / 'mlflow.db'}"
    with serving(tmp_path, MLFLOW_TRACKING_URI=database) as (process, address, links):
        assert sum(TASK in label for label in links) == len(OPTIMIZERS) + 1
        urllib.request.urlopen(f"{address}/health").close()
        process.send_signal(stop)
        done = finish(process, tmp_path, expect=code)
        assert done.stdout + done.stderr == ""
    with pytest.raises(OSError, match="refused"):
        urllib.request.urlopen(f"{address}/health")


def test_a_running_trials_curve_grows_on_its_page(page, tmp_path):
    gate, store = tmp_path / "gate", tmp_path / "mlruns"
    gate.write_text("2")
    loop = slow_loops.words(tmp_path, "gated", gate=gate)
    process = start("tune", "optimizer=a", "search.trials=1", "search.finalists=0", *loop, cwd=tmp_path)
    try:
        ((run_id, _, _),) = wait_until(lambda: slow_loops.runs(store, "trial"))
        with serving(tmp_path) as (_, address, _):
            page.goto(f"{address}/#/experiments/1/runs/{run_id}")
            page.get_by_text("Running", exact=True).first.wait_for()
            page.goto(f"{address}/#/experiments/1/runs/{run_id}/model-metrics")
            has_points = "count => document.querySelector('.js-plotly-plot')?.data?.at(-1)?.y?.length === count"
            page.wait_for_function(has_points, arg=2)
            gate.write_text("5")
            page.wait_for_function(has_points, arg=5)  # MLflow's page refreshes itself
            page.screenshot(path=tmp_path / "growing.png")
    finally:
        gate.write_text("6")
        finish(process, tmp_path)

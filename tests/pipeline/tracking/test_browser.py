"""A real comparison, `pipeline.ui` on its store, and both opened in Chromium."""

import contextlib
import re
import shutil
import signal
import socket
import urllib.request
from pathlib import Path

import pytest

from pipeline.report.style import colour
from tests.support.commands import command, finish, start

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
PATIENCE = 90_000  # milliseconds

pytestmark = pytest.mark.slow


@contextlib.contextmanager
def serving(folder, **variables):
    """The process, the server's address, and the links by the line above each."""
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
    small = [
        "task=synthetic",
        "task.rows=500",
        "task.loss=logistic",
        "task.l2=0.01",
        "search.trials=16",
        "seeds=2",
    ]
    command("compare", *small, f"task.name={TASK}", cwd=folder)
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
    with browser.new_context(viewport={"width": 1440, "height": 900}) as context:
        context.set_default_timeout(PATIENCE)
        yield context.new_page()


def link(server, name):
    (found,) = (address for label, address in server[2].items() if TASK in label and name in label)
    return found


def test_the_link_opens_on_every_median_on_one_large_log_chart(page, server, tmp_path):
    page.goto(link(server, "comparison"))
    chart = page.locator(".js-plotly-plot").first
    lines = chart.locator(".scatterlayer .trace path.js-line")
    lines.nth(len(OPTIMIZERS) - 1).wait_for(state="attached")
    page.screenshot(path=tmp_path / "comparison.png")

    drawn = lines.evaluate_all(
        "paths => paths.map(path => [path.parentNode.parentNode.__data__, path.style.stroke])"
        ".map(([points, stroke]) => [points[0].trace.name, stroke, points.length])"
    )
    expected = {(name, f"rgb{tuple(bytes.fromhex(colour(name)[1:]))}", 31) for name in OPTIMIZERS}
    assert set(map(tuple, drawn)) == expected  # MLflow draws each line twice, for its smoothing
    assert page.get_by_text("Medians over the fresh seeds").is_visible()
    assert chart.evaluate("plot => plot.layout.yaxis.type") == "log"
    box = chart.bounding_box()
    assert box["width"] > 700
    assert box["height"] > 350
    assert box["y"] + box["height"] <= 900
    ticks = [float(text.replace("−", "-")) for text in chart.locator(".ytick text").all_text_contents()]
    assert 0 < min(ticks) < 1e-6
    assert page.get_by_text(TASK).first.is_visible()


def test_a_study_opens_as_parallel_coordinates(page, server, tmp_path):
    page.goto(link(server, "sgd study"))
    axes = page.locator(".parcoords .dimension .label")
    axes.first.wait_for(state="attached")
    page.screenshot(path=tmp_path / "study.png")
    assert {"log10_alpha", "beta", "log10_batch_size", "objective"} <= set(axes.all_text_contents())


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
    assert len(widths) == 6
    assert all(widths)


def test_the_server_has_the_report(server, folder):
    run_id = link(server, "comparison").rpartition("=")[2]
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
        assert len(links) == len(OPTIMIZERS) + 1
        urllib.request.urlopen(f"{address}/health").close()
        process.send_signal(stop)
        done = finish(process, tmp_path, expect=code)
        assert done.stdout + done.stderr == ""
    with pytest.raises(OSError, match="refused"):
        urllib.request.urlopen(f"{address}/health")

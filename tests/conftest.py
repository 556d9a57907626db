import os
import socket
from pathlib import Path

import pytest
from hypothesis import settings

import pipeline.tracking  # noqa: F401 (it turns MLflow's telemetry off before any test imports MLflow)
from pipeline.execution.child import collect_garbage_rarely
from tasks.cache import cache_dir
from tests.support.warm_workers import take

collect_garbage_rarely()  # as the commands do; compiling makes millions of objects too
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def figures_only_where_they_are_tested(request, monkeypatch):
    """Leave the figures, which are half of a small comparison's time, out of reports, unless the test is so marked."""
    if not request.node.get_closest_marker("figures"):
        monkeypatch.setattr("pipeline.report.figures.draw_report_figures", lambda *_: {})
        monkeypatch.setattr("pipeline.report.study_figures.draw_study_figures", lambda *_: {})


@pytest.fixture
def warm_workers(monkeypatch):
    """Let commands in this process use the workers that earlier tests have started, which saves importing torch."""
    monkeypatch.setattr("pipeline.execution.processes.Worker", take)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets. Tests that ask for it skip without one."""
    folder = os.environ.get("PIPELINE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the real data sets: set PIPELINE_DATA")
    return Path(folder).resolve()


@pytest.fixture
def closed_port():
    """A port on loopback that is ours, and refuses every connection."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield reserved.getsockname()[1]


@pytest.fixture
def offline(tmp_path, closed_port):
    """The environment of a machine with no data and no way to fetch any."""
    cache = tmp_path / "cache"
    cache.mkdir()
    (cache_dir() / "kernels").mkdir(parents=True, exist_ok=True)
    (cache / "kernels").symlink_to(cache_dir() / "kernels")  # to save compiling again
    return {
        "PIPELINE_DATA": "",
        "PIPELINE_CACHE": str(cache),
        "PIPELINE_MIRROR": f"http://127.0.0.1:{closed_port}",
    }

"""The shipped quick suite, against its shipped baseline with this machine's own times."""

import dataclasses
import re
import shlex
from xml.etree import ElementTree

import pytest

from pipeline.config.composition import compose
from pipeline.experiments.nightly import baseline, speed
from pipeline.experiments.nightly.suite import parse_options
from pipeline.storage import provenance
from tasks.load import load
from tests.support.commands import command, finish, query, start

# Each fault, and a check that has to catch it.
FAULTS = {
    "no_variance_correction": ("svrg2", "tuned objective"),
    "beta_flipped": ("sgd", "objective at the baseline's settings"),
    "free_snapshots": ("svrg1", "gradients computed"),
    "adagrad_forgets": ("svrg3", "tuned objective"),
    "no_regulariser": ("svrg1", "tuned objective"),
    "slow_kernel": ("svrg2 steps, 8 lanes", "time"),
}

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def local_baseline(tmp_path_factory):
    options = parse_options(compose("nightly"))
    shipped, cases = baseline.read(options.baseline_path), {}
    for name, case in options.suite.cases.items():
        specs = case.specs()
        seconds = speed.relative_seconds(load(specs[case.optimizers[0]].run.task), specs, {})
        assert seconds.keys() == shipped.cases[name].relative_seconds.keys()
        cases[name] = dataclasses.replace(shipped.cases[name], relative_seconds=seconds)
    path = tmp_path_factory.mktemp("baseline") / "quick.json"
    baseline.write(path, dataclasses.replace(shipped, cases=cases, processor=provenance.environment()["processor"]))
    return f"baseline={path}"


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(tmp_path, local_baseline, fault):
    process = start("nightly", fault, local_baseline, "seed=1", "out=out", cwd=tmp_path, module="tests.support.faults")
    done = finish(process, tmp_path, expect=1)
    caught = [check for check in done.result["checks"] if check["outcome"] == "regression"]
    assert FAULTS[fault] in {(check["subject"], check["measure"]) for check in caught}
    assert all(check["command"] in done.stdout for check in caught)
    assert len(ElementTree.parse(done.out / "junit.xml").findall(".//failure")) == len(caught)

    if fault == "beta_flipped":
        # Without the fault, the command that shows it is back at the baseline's value.
        (check,) = (c for c in caught if (c["case"], c["subject"], c["measure"]) == ("linear", *FAULTS[fault]))
        before, after = map(float, re.match(r"went from (\S+) to (\S+)", check["change"]).groups())
        clean = command("train", *shlex.split(check["command"])[3:], cwd=tmp_path).result["objective"]
        assert abs(clean - before) < abs(clean - after)


def test_a_clean_night_passes_and_is_recorded(tmp_path, local_baseline):
    done = command("nightly", local_baseline, "seed=2", cwd=tmp_path)
    assert done.result["passed"]
    measures = {check["measure"].split(" against")[0] for check in done.result["checks"]}
    assert measures >= {"tuned objective", "passes to the target", "test accuracy", "rank", "diverged runs", "time"}
    assert {"report.md", "junit.xml", "trend.png"} <= {path.name for path in done.out.iterdir()}
    commits = query(tmp_path / "mlruns", "SELECT value FROM tags WHERE key = 'mlflow.source.git.commit'")
    assert commits == [(done.result["results"]["commit"],)]

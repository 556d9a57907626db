"""The shipped quick suite, against its shipped baseline with this machine's own times."""

import dataclasses
import re
import shlex
from xml.etree import ElementTree

import pytest
import yaml

from pipeline.config.composition import compose
from pipeline.config.parsing import as_plain
from pipeline.experiments.nightly import baseline, speed
from pipeline.experiments.nightly.checks import level_per_test
from pipeline.experiments.nightly.suite import parse_options
from pipeline.storage import provenance
from tasks.load import load
from tests.support.commands import command, finish, query, start

# Each fault, and a check that has to catch it: its case, its subject and its measure.
FAULTS = {
    "no_variance_correction": ("linear", "svrg2", "tuned objective"),
    "beta_flipped": ("linear", "sgd", "objective at the baseline's settings"),
    "free_snapshots": ("linear", "svrg1", "gradients computed"),
    "adagrad_forgets": ("linear short epochs", "svrg3", "tuned objective"),
    "no_regulariser": ("linear", "svrg1", "tuned objective"),
    "slow_kernel": ("linear", "svrg2 steps, 8 lanes", "time"),
    "stale_previous_point": ("modern_linear", "sarah", "objective at the baseline's settings"),
}

pytestmark = [pytest.mark.slow, pytest.mark.long]


@pytest.fixture(scope="module")
def local_baseline(tmp_path_factory):
    options = parse_options(compose("nightly"))
    shipped, cases = baseline.read(options.baseline_path), {}
    for name, case in options.suite.cases.items():
        specs = case.specs()
        seconds, _ = speed.time_operations(load(specs[case.optimizers[0]].run.task), specs, {})
        assert seconds.keys() == shipped.cases[name].relative_seconds.keys()
        cases[name] = dataclasses.replace(shipped.cases[name], relative_seconds=seconds)
    path = tmp_path_factory.mktemp("baseline") / "quick.json"
    baseline.write(path, dataclasses.replace(shipped, cases=cases, processor=provenance.environment()["processor"]))
    return f"baseline={path}"


def only_that_part(folder, name, optimizer):
    """The quick suite with one optimizer of one case. Each test keeps the level that it has in the whole."""
    whole = parse_options(compose("nightly")).suite
    case = dataclasses.replace(whole.cases[name], optimizers=(optimizer,))
    part = dataclasses.replace(whole, cases={name: case})
    part = dataclasses.replace(part, level=part.level * level_per_test(whole) / level_per_test(part))
    (folder / "conf/suite").mkdir(parents=True)
    (folder / "conf/suite/part.yaml").write_text(yaml.safe_dump(as_plain(part)))
    return "suite=part", "--config-dir", "conf"


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(tmp_path, local_baseline, fault):
    case, subject, _ = FAULTS[fault]
    words = local_baseline, "seed=1", "out=out", *only_that_part(tmp_path, case, subject.split()[0])
    process = start("nightly", fault, *words, cwd=tmp_path, module="tests.support.faults")
    done = finish(process, tmp_path, expect=1)
    caught = [check for check in done.result["checks"] if check["outcome"] == "regression"]
    assert FAULTS[fault] in {(check["case"], check["subject"], check["measure"]) for check in caught}
    assert all(check["command"] in done.stdout for check in caught)
    assert len(ElementTree.parse(done.out / "junit.xml").findall(".//failure")) == len(caught)

    if fault == "beta_flipped":
        # Without the fault, the command that shows it is back at the baseline's value.
        (check,) = (c for c in caught if (c["case"], c["subject"], c["measure"]) == FAULTS[fault])
        before, after = map(float, re.match(r"went from (\S+) to (\S+)", check["change"]).groups())
        clean = command("train", *shlex.split(check["command"])[3:], cwd=tmp_path).result["objective"]
        assert abs(clean - before) < abs(clean - after)


def test_a_clean_sweep_passes_and_is_recorded(tmp_path, local_baseline):
    done = command("nightly", local_baseline, "seed=2", cwd=tmp_path)
    assert done.result["passed"]
    measures = {check["measure"].split(" against")[0] for check in done.result["checks"]}
    assert measures >= {"tuned objective", "passes to the target", "test accuracy", "rank", "diverged runs", "time"}
    assert {"report.md", "junit.xml", "trend.png"} <= {path.name for path in done.out.iterdir()}
    commits = query(tmp_path / "mlruns", "SELECT value FROM tags WHERE key = 'mlflow.source.git.commit'")
    assert commits == [(done.result["results"]["commit"],)]

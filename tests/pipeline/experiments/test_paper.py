import numpy as np
import pytest

from pipeline.config.comparison import CompareOptions
from pipeline.config.composition import compose
from pipeline.engines.trajectories import run
from pipeline.experiments.nightly.speed import budget_used
from pipeline.experiments.paper import evidence
from pipeline.experiments.paper.evidence import Claim, Finding
from pipeline.experiments.paper.findings import real_passes
from pipeline.experiments.paper.options import parse_options
from pipeline.experiments.paper.panels import build_panels
from pipeline.search.space import space_for
from pipeline.workflows.planning import plan_comparison, plan_contestant, plan_study
from tasks.load import load
from tests.support.commands import command, query


@pytest.mark.slow
def test_the_quick_preset_runs_every_part_offline_and_resumes(tmp_path, offline):
    first = command("paper", "preset=quick", cwd=tmp_path, env=offline)
    claims = {claim["name"]: claim for claim in first.result["claims"]}
    on_web = {"decay_helps_once", "footnote_10_small_l2", "footnote_10_large_l2"}
    assert {name for name, claim in claims.items() if claim["verdict"] == "not run"} == on_web
    assert all("not the paper's data" in claims[name]["evidence"] for name in claims.keys() - on_web - {"theorem"})
    drawn = {path.stem for path in (first.out / "figures").glob("*.png")}
    assert drawn == {"accuracy", "running_time", "nets", "nets_real_cost", "nets_accuracy", "theory"}

    report = (first.out / "report.md").read_text()
    for claim in claims.values():
        assert (claim["after_sgd_pass"] is not None) == (claim["experiment"] == "running_time")
        assert claim["number"] in report
    assert "svrg_warm" in claims["svrg_late"]["after_sgd_pass"]["findings"][0][2]
    assert "svrg_warm" not in str(claims["svrg_late"]["findings"])

    in_theory = "SELECT run_uuid FROM runs WHERE name = 'svrg2 at the tuned step'"
    (run_id,), *others = query(tmp_path / "mlruns", in_theory)
    assert 1 + len(others) == 2 * 7
    assert command("replay", f"run={run_id}", f"store={tmp_path}/mlruns", cwd=tmp_path / "replay").result["exact"]

    chosen = {each["study"] for each in first.result["settings"]}
    raced = query(
        tmp_path / "mlruns", "SELECT value FROM tags WHERE key = 'pipeline.key' AND value LIKE '%/confirmation/%'"
    )
    assert chosen == {key.partition("/")[0] for (key,) in raced}

    count = "SELECT count(*) FROM tags WHERE key = 'pipeline.kind' AND value != 'paper'"
    recorded = query(tmp_path / "mlruns", count)
    part = command("paper", "preset=quick", "figure=4", "data=digits1", cwd=tmp_path, env=offline)
    again = {claim["name"]: claim for claim in part.result["claims"]}
    assert again["sigmoid_best"] == claims["sigmoid_best"]
    assert again["svrg_on_nets"]["verdict"] == "not run"
    for shown in (part.stdout, (part.out / "report.md").read_text()):
        assert claims["sigmoid_best"]["claim"] in shown
        assert claims["svrg_on_nets"]["claim"] not in shown
    assert query(tmp_path / "mlruns", count) == recorded


@pytest.mark.slow
def test_missing_data_is_left_out_and_a_stand_in_is_named_in_every_verdict(tmp_path, offline):
    random = np.random.default_rng(0)
    lines = [f"{np.sign(x):+g} 1:{x} 47236:{z}\n" for x, z in random.normal(size=(60, 2))]
    (tmp_path / "made up.svm").write_text("".join(lines))
    arguments = ("figure=2", "running_time.tasks=[web,rcv1]", "stand_ins.rcv1.train=made up.svm", "seeds=2")
    done = command("paper", "preset=quick", *arguments, cwd=tmp_path, env=offline)
    judged = [claim for claim in done.result["claims"] if claim["verdict"] != "not run"]
    assert len(judged) == 5
    assert all(claim["caveats"] == ["with rcv1 stand-in", "without web (no data)"] for claim in judged)
    assert "web is left out: w8a was not found" in done.stderr


def test_the_full_preset_is_the_papers_protocol_and_equally_generous():
    options = parse_options(compose("paper"))
    accuracy, time, nets = (
        build_panels(options, name, task)
        for name, task in (("accuracy", "digits1"), ("running_time", "digits1"), ("nets", "digits"))
    )
    assert [(panel.value, len(panel.specs)) for panel in accuracy] == [(0, 6), (1 / 8, 6), (1 / 4, 6)]
    assert {spec.run.task.validation for panel in accuracy for spec in panel.specs.values()} == {0.2}
    for panel, trials in ((accuracy[0], 100), (time[0], 110), (nets[0], 24)):
        specs = list(panel.specs.values())
        problem = load(specs[0].run.task)
        spaces = [space_for(problem, spec.run, spec.search) for spec in specs]
        if panel is accuracy[0]:  # each loss is a task of its own, and so is planned alone
            plans = [plan_contestant(plan_study(load(spec.run.task), spec), 1, 1) for spec in specs]
        else:
            plans = plan_comparison(problem, specs, CompareOptions(tunings=1)).contestants
        assert {plan.main.trials for plan in plans} == {trials}
        assert len({(space.axes[0].low, space.axes[0].high) for space in spaces}) == 1
        assert {spec.run.cost for spec in specs} == {"paper"}


def test_real_passes_match_the_gradients_that_the_engine_is_asked_for():
    (panel, _) = build_panels(parse_options(compose("paper")), "nets", "digits")
    problem = load(panel.specs["sgd"].run.task)
    for name in ("sgd", "svrg4"):
        spec = panel.specs[name]
        params = space_for(problem, spec.run, spec.search).complete({})
        for passes in (6, 9, 60):
            job = spec.run.job([params], passes=passes)
            per_sample = 2 if name == "svrg4" else 1
            snapshots = -(-passes // 6) * (per_sample - 1)
            counted = budget_used(problem, job) * passes
            assert snapshots + per_sample * (counted - snapshots) == pytest.approx(
                real_passes(panel, name)[passes], abs=0.25
            )
    assert real_passes(panel, "svrg2")[60] / 60 == pytest.approx(11 / 6)


def test_marks_and_a_gradient_bound_cut_the_same_run_differently():
    (panel, *_) = build_panels(parse_options(compose("paper")), "running_time", "digits1")
    spec = panel.specs["svrg1"].run
    problem, params = load(spec.task), {"alpha": 0.01, "l2": 1e-2}
    (whole,) = run(problem, spec.job([params], passes=9, detailed=True))
    marks = tuple(range(0, 9 * problem.rows + 1, 3 * problem.rows))
    bound = whole.curves["grad_norm_sq"][6] * (1 + 1e-6)
    (cut,) = run(problem, spec.job([params], passes=9, detailed=True, marks=marks, until=bound))
    np.testing.assert_allclose(cut.curves["objective"], whole.curves["objective"][[0, 3, 6]], rtol=1e-10)


@pytest.mark.parametrize(
    ("wins", "scope", "expected"),
    [
        ([], "everywhere", "not run"),
        ([10, 10, 10, 5], "everywhere", "reproduced"),
        ([10, 10, 9, 5], "everywhere", "inconclusive"),  # 9 of 10 would do, but for the other panels' tests
        ([10, 10, 10, 0], "everywhere", "not reproduced"),
        ([10, 10, 10, 0], "mostly", "reproduced"),
        ([10, 10, 0, 0], "mostly", "not reproduced"),
        ([10, 0, 0, 0], "somewhere", "reproduced"),
        ([0, 0], "somewhere", "not reproduced"),
    ],
)
def test_verdicts_follow_from_the_seeds(wins, scope, expected):
    findings = [Finding("", np.where(np.arange(10) < count, 1.0, -1.0), "") for count in wins]
    assert evidence.decide_verdict(evidence.decide_stances(findings, 0.03), scope) == expected


@pytest.mark.parametrize(
    ("stances", "reads"),
    [
        (["for"] * 15 + ["against"], ("not reproduced in full", "1 of 16 panels against")),
        (["against"] * 16, ("not reproduced", "16 of 16 panels against")),
        (["for"] * 9 + ["unclear"] * 7, ("reproduced", "9 of 16 panels for")),
        (["against"], ("not reproduced", "what was measured")),
    ],
)
def test_one_exception_does_not_read_like_a_failure_everywhere(stances, reads):
    verdict, findings = evidence.decide_verdict(stances, "everywhere"), [Finding("", np.ones(1), "what was measured")]
    number = evidence.key_number(findings * len(stances), stances, verdict)
    claim = Claim("", "", verdict, "", "", tuple(("", stance, "") for stance in stances), (), "", number)
    assert (claim.standing, claim.number) == reads


def test_the_evidence_counts_the_seeds_on_each_side_and_no_ties():
    margins = np.array([2.0, 1.0, np.inf, 0.0, np.nan, -1.0])
    assert Finding("", margins, "a lead").with_counts == "a lead; 3 for, 1 against"
    assert Finding("", margins[:1], "a setting", is_exact=True).with_counts == "a setting"


@pytest.mark.slow
def test_the_claims_say_how_many_tunings_they_rest_on(tmp_path, offline):
    words = ("preset=quick", "figure=5", "data=digits1")
    for tunings, basis in {1: "rests on one tuning", 4: "tested over 4 tunings"}.items():
        done = command("paper", *words, f"tunings={tunings}", cwd=tmp_path, env=offline)
        assert basis in " ".join(done.stdout.split())
        assert basis in (done.out / "report.md").read_text()

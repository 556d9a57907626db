"""A run's events add up to the points that count, and a resumed loop's reports to the same ones."""

from hypothesis import given
from hypothesis import strategies as st

from pipeline.engines.jobs import Job
from pipeline.engines.loops.reports import Reports
from pipeline.engines.run_files import RunFiles, append_bytes
from pipeline.methods.method import Method

ATTEMPTS = st.lists(st.tuples(st.booleans(), st.lists(st.integers(0, 12)).map(sorted), st.booleans()), min_size=1)


@given(attempts=ATTEMPTS)
def test_earlier_points_count_up_to_the_first_step_of_an_attempt_that_resumes(tmp_path_factory, attempts):
    files = RunFiles(tmp_path_factory.mktemp("run") / "stem")
    expected = {}
    for number, (resumes, steps, is_cut_in_a_line) in enumerate(attempts):
        first_step = min(steps, default=99) if resumes else 0
        expected = {step: value for step, value in expected.items() if step < first_step} | dict.fromkeys(steps, number)

        earlier = files.read_log().points if resumes else {}
        files.append(files.start_event(number, resumes))
        reports = Reports(
            Job(Method(), (), 0, 1), earlier, lambda step, point: files.append({"step": step, "point": point})
        )
        for step in steps:
            reports.add(step, {"objective": number})
        if is_cut_in_a_line:
            append_bytes(files.events, b'{"step": 3, "point": {"obj')

        assert {step: point["objective"] for step, point in files.read_log().points.items()} == expected
        curves = reports.curves()
        assert dict(zip(curves["steps"], curves["objective"], strict=True)) == expected
        assert list(curves["seconds"]) == sorted(curves["seconds"])

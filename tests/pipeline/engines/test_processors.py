"""The same study on another kind of processor, as NumPy and Numba can be told to see one."""

import platform

import pytest
from llvmlite import binding

from tests.support.commands import command, in_new_process
from tests.support.studies import answer

pytestmark = [pytest.mark.slow, pytest.mark.skipif(platform.machine() != "x86_64", reason="needs x86-64")]

AVX2 = {
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx2,+fma",
}
WITHOUT_FMA = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": ""}
# Long steps on the sigmoid loss amplify one bit to the whole objective.
CHAOTIC = ("task=digits1", "optimizer=svrg2", "search.trials=64")


@pytest.mark.skipif(not binding.get_host_cpu_features().get("avx512f"), reason="needs a processor with AVX-512")
def test_a_linear_study_has_the_same_bits_with_avx2_and_avx512(tmp_path):
    wide = command("tune", *CHAOTIC, cwd=tmp_path / "wide").result
    assert answer(in_new_process("tune", *CHAOTIC, cwd=tmp_path / "narrow", env=AVX2).result) == answer(wide)


@pytest.mark.skipif(not binding.get_host_cpu_features().get("fma"), reason="needs a processor with FMA")
def test_on_a_processor_that_rounds_otherwise_a_run_replays_to_rounding_and_its_study_is_found(tmp_path):
    words = ("task=synthetic", "task.rows=300", "task.loss=logistic", "optimizer=svrg1", "search.trials=4")
    stored = command("tune", *words, cwd=tmp_path).result
    done = in_new_process("replay", f"run={stored['best']['run_id']}", cwd=tmp_path, env=WITHOUT_FMA)
    assert "replays to rounding" in done.stdout
    assert (done.result["exact"], done.result["problems"]) == (False, [])
    assert [change.split()[0] for change in done.result["changes"]] == ["processor"]
    assert in_new_process("tune", *words, cwd=tmp_path, env=WITHOUT_FMA).result == stored

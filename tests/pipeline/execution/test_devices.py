"""Tests of what runs on a GPU need, with stand-ins for the GPU. `test_gpu.py` tests the same on a real one."""

import json
import os

import numpy as np
import pytest
import torch

from pipeline.config.composition import compose
from pipeline.config.specs import parse_run
from pipeline.engines import devices
from pipeline.engines.attempts import run_catching_failures
from pipeline.engines.jobs import Trajectory
from pipeline.engines.trajectories import run
from pipeline.execution.processes import ProcessPool
from pipeline.execution.same_numbers import gives_same_numbers
from pipeline.workflows.session import parse_session
from tasks.errors import InputError
from tasks.load import load
from tasks.models.placement import on_cpu_if_possible
from tests.support import fake_gpus, slow_loops
from tests.support.commands import command, query
from tests.support.problems import image_problem, job_of, sparse_problem

TINY = ("task=synthetic", "task.rows=40", "optimizer=sgd", "passes=1")


def run_loop(device, seed=0):
    task = {"name": "mine", "loop": {"_target_": "tests.support.fake_gpus.report_gpu_state"}}
    spec = parse_run(compose("train", [f"device={device}", f"seed={seed}", "optimizer=sgd"]) | {"task": task})
    (trajectory,) = run(load(spec.task), spec.job([{"alpha": 0.1}]))
    return trajectory


@pytest.mark.parametrize(
    ("words", "workers"),
    [
        ("device=cpu", None),
        ("device=cuda", 1),
        ("device=cuda:1", 1),
        ("device=mps", 1),
        ("device=[cuda:0,cuda:1,cuda:2]", 3),
        ("device=cuda workers=4", 4),
    ],
)
def test_a_gpu_gets_one_worker_by_default(words, workers):
    assert parse_session(compose("tune", words.split())).workers == workers


def test_a_bare_cuda_call_in_a_loop_means_the_runs_gpu(monkeypatch):
    gpus = fake_gpus.install(monkeypatch)
    trajectory = run_loop("cuda:1")
    assert trajectory.final("objective") == 1
    assert gpus.current == 0
    assert (trajectory.gpu["gpu"], trajectory.gpu["cudnn"]) == ("Model B", "90100")
    assert Trajectory.from_json(trajectory.as_json()).gpu == trajectory.gpu
    with pytest.raises(InputError, match="device=cuda:2: the last GPU is cuda:1"):
        run_loop("cuda:2")


@pytest.mark.parametrize("device", ["cuda:0", "cpu"])  # many loops choose a GPU themselves
def test_a_loops_gpu_generator_follows_the_runs_seed(monkeypatch, device):
    fake_gpus.install(monkeypatch)
    first, second, again = (run_loop(device, seed).final("gpu_seed") for seed in (0, 1, 0))
    assert first == again != second


def test_the_driver_names_the_gpu_of_a_program_without_torch(tmp_path, monkeypatch):
    (tmp_path / "nvidia-smi").write_text('#!/bin/sh\necho "Model $3"\n')
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,7")
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    monkeypatch.setattr(devices, "_gpu_name_from_driver", devices._gpu_name_from_driver.__wrapped__)
    assert devices.describe_gpu("cuda:1") == {"gpu": "Model --id=7"}
    assert devices.describe_gpu("cuda:2") == devices.describe_gpu("cpu") == {}


@pytest.mark.parametrize("place", ["objective.DataTerm.__init__", "steppers.PlainStepper.step"])
@pytest.mark.parametrize(
    "error",
    [torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB"), RuntimeError("CUDA error: device-side")],
)
def test_an_error_of_the_gpu_fails_one_trial_of_a_built_in_net(monkeypatch, place, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(f"pipeline.engines.autograd.{place}", fail)
    (trajectory,) = run_catching_failures(image_problem(model="mlp"), job_of("sgd", engine="torch"))
    assert trajectory.state == "failed"
    assert str(error) in trajectory.failure.cause


@pytest.mark.parametrize(
    ("device", "noise", "shift", "agrees"),
    [
        ("cpu", 0, 0, True),
        ("cpu", 0, 1e-12, False),  # a global variable with a small effect
        ("cpu", 1e-7, 0, True),
        ("cpu", 1e-7, 1e-4, False),
        ("cuda", 0, 1e-5, True),  # another cuDNN algorithm
        ("cuda", 1e-2, 0, True),
        ("cuda", 1e-5, 1e-2, False),
    ],
)
def test_a_worker_must_agree_only_as_far_as_the_code_repeats(device, noise, shift, agrees):
    random = np.random.default_rng(0)

    def process(offset):
        return lambda _: [Trajectory("pruned", {"objective": np.array([2, 1 + offset + noise * random.normal()])})]

    problem = sparse_problem()
    job = job_of("sgd", device=device)
    answers = [gives_same_numbers(problem, job, process(shift), process(0)) for _ in range(200)]
    assert answers == [agrees] * 200


@pytest.mark.slow
@pytest.mark.usefixtures("warm_workers")
def test_a_module_that_does_not_repeat_exactly_stays_in_workers():
    problem = image_problem(model="custom", module={"_target_": "tests.support.fake_gpus.Unrepeatable"})
    messages = []
    pool = ProcessPool(1, messages.append)
    try:
        (trajectory,) = pool.run(problem, job_of("sgd"))
    finally:
        pool.close()
    assert (trajectory.state, messages) == ("complete", [])


def test_code_that_fails_on_the_cpu_is_tried_on_the_accelerator(monkeypatch):
    def needs_gpu(device):
        assert device.type == "cuda", "no kernel"
        return device

    monkeypatch.setattr(torch.accelerator, "is_available", lambda: False)
    with pytest.raises(AssertionError, match="no kernel"):
        on_cpu_if_possible(needs_gpu)
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda: torch.device("cuda"))
    assert on_cpu_if_possible(needs_gpu).type == "cuda"
    assert on_cpu_if_possible(lambda device: device).type == "cpu"


@pytest.mark.slow
def test_a_run_is_replayed_on_another_device(tmp_path):
    run_id = command("train", *TINY, cwd=tmp_path).result["run_id"]
    replayed = command("replay", f"run={run_id}", "device=cpu:0", cwd=tmp_path)
    assert replayed.result["changes"][0] == "device cpu -> cpu:0"
    tag = "SELECT value FROM tags WHERE key = 'pipeline.environment' AND run_uuid = ?"
    recorded = json.loads(query(tmp_path / "mlruns", tag, run_id)[0][0])
    assert recorded.keys() >= {"pytorch-optimizer", "schedulefree"}


@pytest.mark.slow
def test_a_loops_record_names_its_gpu_and_is_replayed_on_its_device(tmp_path, monkeypatch):
    fake_gpus.install(monkeypatch)
    monkeypatch.setattr("pipeline.execution.processes.ProcessPool._start_worker", run_without_workers)
    words = slow_loops.words(tmp_path, "unused")
    loop = "task.loop._target_=tests.support.fake_gpus.report_gpu_state"
    run_id = command("train", *words, loop, "optimizer=sgd", "device=cuda:1", cwd=tmp_path).result["run_id"]
    assert command("replay", f"run={run_id}", "trust_code=true", cwd=tmp_path).result["exact"]
    moved = command("replay", f"run={run_id}", "trust_code=true", "device=cuda:0", cwd=tmp_path, expect=1)
    assert moved.result["changes"][:2] == ["device cuda:1 -> cuda:0", "gpu Model B -> Model A"]


def run_without_workers(pool, *_, **__):
    """Keep jobs in this process, which alone has the stand-ins."""
    pool._can_start_workers = False

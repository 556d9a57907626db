"""SVRG in a user's own training loop."""

import contextlib
import copy
import functools
import io
import itertools
import socket
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.nn.functional import mse_loss
from torch.testing import assert_close

from pipeline.engines.autograd.svrg import SVRG
from tests.support import algorithms

INPUTS, TARGETS = torch.tensor(np.random.default_rng(0).normal(size=(23, 5))).split([4, 1], dim=1)
BATCHES = list(zip(INPUTS.split(5), TARGETS.split(5), strict=True))  # the last has three rows


def noisy_net():
    """Return a seeded net with batch norm and dropout."""
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(0.5), nn.Linear(8, 1)).double()


def backward_of(model):
    """Return a closure that backpropagates the model's squared error on a batch."""

    def backward(batch):
        loss = mse_loss(model(batch[0]), batch[1])
        loss.backward()
        return loss

    return backward


def train(model, optimizer, steps, scheduler=None):
    backward = backward_of(model)
    for step in steps:
        if step % 5 == 0:
            optimizer.snapshot(backward, BATCHES)
        optimizer.step(lambda: backward(BATCHES[step % 5]))  # noqa: B023
        if scheduler:
            scheduler.step()


@pytest.mark.parametrize("adagrad", [False, True])
@pytest.mark.parametrize("epoch_steps", [None, 5])
def test_iterates_match_the_oracle_with_a_short_last_batch_and_a_scheduler(adagrad, epoch_steps):
    model = nn.Linear(4, 1, bias=False).double()
    nn.init.zeros_(model.weight)
    optimizer = SVRG(model.parameters(), 0.1, model=model, weight_decay=0.3, adagrad=adagrad, epoch_steps=epoch_steps)
    rows = np.split(np.arange(23), [5, 10, 15, 20]) * 3
    beta = 0.0 if adagrad else 0.5
    decay = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: (1 + k * len(rows[k % 5]) / 23) ** -beta)
    train(model, optimizer, range(15), decay)
    optimizer.restart_from_tail()

    def gradient(x, rows=slice(None)):
        a, y = (array.numpy()[rows] for array in (INPUTS, TARGETS[:, 0]))
        return 2 * a.T @ (a @ x - y) / len(y) + 0.3 * x

    rule = algorithms.adagrad() if adagrad else algorithms.plain()
    lengths = (0.1 * (1 + k * len(batch) / 23) ** -beta for k, batch in enumerate(rows))
    steps = algorithms.svrg(
        SimpleNamespace(gradient=gradient),
        np.zeros(4),
        23,
        iter(rows).__next__,
        lambda x, g: rule(x, g, next(lengths)),
        m=5,
        charge=1,
        next_start=algorithms.averaged(3 if epoch_steps else 1),
    )
    *_, (_, expected) = itertools.islice(steps, len(rows))
    assert_allclose(model.weight.detach()[0], expected, rtol=1e-12)


def test_snapshot_returns_the_mean_loss_over_rows():
    model = nn.Linear(4, 1).double()
    loss = SVRG(model.parameters(), 0.1, model=None).snapshot(backward_of(model), iter(BATCHES))
    assert loss == pytest.approx(mse_loss(model(INPUTS), TARGETS).item(), rel=1e-12)


def test_both_gradients_see_one_dropout_mask_and_the_next_step_another():
    model, masks = noisy_net(), []
    model[2].register_forward_hook(lambda _module, _inputs, output: masks.append(output == 0))
    train(model, SVRG(model.parameters(), 0.01, model=model), range(2))
    first, first_again, second, second_again = masks[len(BATCHES) :]
    assert torch.equal(first, first_again)
    assert torch.equal(second, second_again)
    assert not torch.equal(first, second)


def test_batch_norm_statistics_are_updated_once_a_step_and_at_x():
    model = noisy_net()
    optimizer = SVRG(model.parameters(), 0.1, model=model)
    train(model, optimizer, range(3))
    expected = copy.deepcopy(model)
    expected(BATCHES[3][0])
    train(model, optimizer, [3])
    assert model[1].num_batches_tracked == 4
    assert_close(list(model.buffers()), list(expected.buffers()), rtol=0, atol=0)


@pytest.mark.parametrize("stop", [5, 7, 9])
def test_a_loop_restored_in_mid_epoch_continues_exactly(stop):
    def new_loop():
        model = noisy_net()
        groups = [
            {"params": model[0].parameters(), "lr": 0.01},
            {"params": model[1:].parameters(), "adagrad": True},
        ]
        optimizer = SVRG(groups, 0.05, model=model, weight_decay=0.01, epoch_steps=5)
        return model, optimizer, torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)

    parts, file = new_loop(), io.BytesIO()
    train(*parts[:2], range(stop), parts[2])
    torch.save([torch.get_rng_state(), *(part.state_dict() for part in parts)], file)
    train(*parts[:2], range(stop, 17), parts[2])

    restored = new_loop()
    generator, *states = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    torch.set_rng_state(generator)
    for part, state in zip(restored, states, strict=True):
        part.load_state_dict(state)
    train(*restored[:2], range(stop, 17), restored[2])
    assert_close(restored[0].state_dict(), parts[0].state_dict(), rtol=0, atol=0)


def test_frozen_unused_and_resting_parameters_stay_and_an_unfrozen_one_moves():
    model, unused = noisy_net(), nn.Parameter(torch.rand(3))
    model[0].requires_grad_(False)
    groups = [{"params": [*model[:3].parameters(), unused]}, {"params": model[3].parameters(), "lr": 0.0}]
    optimizer = SVRG(groups, 0.05, model=model, weight_decay=0.1, epoch_steps=5)
    watched = [model[0].weight, unused, model[3].weight, model[1].weight]
    before = [parameter.detach().clone() for parameter in watched]
    train(model, optimizer, range(12))
    assert list(map(torch.equal, watched, before)) == [True, True, True, False]
    model[0].requires_grad_(True)
    train(model, optimizer, [12])
    assert not torch.equal(watched[0], before[0])


def test_a_parameter_that_a_batch_skips_follows_the_full_gradient():
    heads = [nn.Parameter(torch.ones(1)), nn.Parameter(torch.ones(1))]
    optimizer = SVRG(heads, 1.0, model=None)

    def backward(head):
        heads[head].square().sum().backward()
        return 1.0

    optimizer.snapshot(backward, [0, 1], size=lambda head: 1 + 2 * head)
    optimizer.step(lambda: backward(0))
    assert [head.item() for head in heads] == [1 - 2 / 4, 1 - 2 * 3 / 4]


def test_an_error_in_the_closure_leaves_the_model_as_it_was():
    model = noisy_net()
    optimizer = SVRG(model.parameters(), 0.1, model=model)
    train(model, optimizer, range(2))
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: (model(INPUTS), 1 / 0))
    assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_misuse_is_named():
    model = noisy_net()
    optimizer = SVRG(model.parameters(), 0.1, model=model, epoch_steps=2)
    with pytest.raises(RuntimeError, match="before the first step"):
        train(model, optimizer, [1])
    with pytest.raises(ValueError, match="closure"):
        optimizer.step()
    with pytest.raises(ValueError, match="no data"):
        optimizer.snapshot(backward_of(model), [])
    with pytest.raises(RuntimeError, match="2 steps are taken"):
        train(model, optimizer, range(3))


def regression(wrap=lambda model: model, around_steps=contextlib.nullcontext):
    """Return the weights that 12 epochs reach on a problem that the model can fit."""
    torch.manual_seed(0)
    x, model = torch.randn(64, 4), nn.Linear(4, 1)
    batches, wrapped = list(zip(x.split(8), x.sum(1, keepdim=True).split(8), strict=True)), wrap(model)
    optimizer, backward = SVRG(model.parameters(), 0.1, model=model, epoch_steps=8), backward_of(wrapped)
    for _ in range(12):
        with around_steps():
            optimizer.snapshot(backward, batches)
            for batch in batches:
                optimizer.step(lambda: backward(batch))  # noqa: B023
    return model.weight.detach()


def test_it_converges_under_autocast_as_it_does_without_the_cache_of_casts():
    cached, uncached = (
        regression(around_steps=functools.partial(torch.autocast, "cpu", torch.bfloat16, cache_enabled=enabled))
        for enabled in (True, False)
    )
    assert torch.equal(cached, uncached)
    assert_close(cached, torch.ones(1, 4), atol=0.02, rtol=0)


def test_distributed_data_parallel_may_keep_its_gradients_in_one_buffer(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))  # loopback
    torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
    try:
        shared = regression(functools.partial(nn.parallel.DistributedDataParallel, gradient_as_bucket_view=True))
    finally:
        torch.distributed.destroy_process_group()
    assert torch.equal(shared, regression())


@pytest.mark.parametrize("limit", [0.05, 100.0])
def test_clipping_shortens_the_whole_estimate(limit):
    def second_move(max_grad_norm):
        torch.manual_seed(0)
        model = nn.Linear(4, 1).double()
        optimizer = SVRG(model.parameters(), 1.0, model=model, weight_decay=0.1, max_grad_norm=max_grad_norm)
        optimizer.snapshot(backward_of(model), BATCHES)
        nn.init.ones_(model.weight)  # away from the snapshot, so that the two terms differ
        before = nn.utils.parameters_to_vector(model.parameters()).detach()
        optimizer.step(lambda: backward_of(model)(BATCHES[0]))
        return nn.utils.parameters_to_vector(model.parameters()).detach() - before

    free = second_move(None)
    assert_close(second_move(limit), free * min(1, limit / free.norm()), rtol=1e-5, atol=0)


def test_a_grad_scaler_is_refused_before_anything_moves():
    model, scaler = nn.Linear(4, 1).double(), torch.amp.GradScaler("cpu")
    optimizer, before = SVRG(model.parameters(), 0.1, model=model), model.weight.detach().clone()

    def backward(batch=BATCHES[0]):
        scaler.scale(loss := mse_loss(model(batch[0]), batch[1]).float()).backward()
        return loss

    optimizer.snapshot(backward, BATCHES)
    optimizer.zero_grad()
    with pytest.raises(RuntimeError, match="does not work with GradScaler"):
        scaler.step(optimizer, backward)
    assert torch.equal(model.weight, before)

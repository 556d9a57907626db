"""What `run.make_optimizer` returns does all that a torch optimizer does."""

import copy
import functools
import io
import pickle
import warnings
import weakref

import pytest
import schedulefree
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector

from tasks.errors import InputError
from tasks.user_code.threads import one_torch_thread
from tests.support.loop_runs import run_for, trajectory_of

SHIPPED = ["sgd", "adagrad", "momentum", "adam", "adamw", "lion", "muon", "soap", "schedule_free"]
UNSCHEDULED = ("optimizer.schedule=constant", "optimizer.warmup=0")
STEPS = 6
ROWS = torch.linspace(-1, 1, 45).view(5, 1, 3, 3).sin()


@functools.cache
def scheduled_run(name):
    schedule = ["optimizer.schedule=cosine", "optimizer.warmup=0.3", "optimizer.clip_norm=0.5"]
    return run_for(f"optimizer={name}", "optimizer.alpha=0.05", *schedule)


def net():
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(1, 2, 2), nn.Flatten(), nn.Tanh(), nn.Linear(8, 1))


def fresh(name):
    model = net()
    return model, scheduled_run(name).make_optimizer(model, steps=STEPS)


def loss_of(model):
    return model(ROWS).sub(1).square().sum()


def backward(model, optimizer):
    optimizer.zero_grad()
    loss = loss_of(model)
    loss.backward()
    return loss


def train(model, optimizer, steps=STEPS):
    for _ in range(steps):
        backward(model, optimizer)
        optimizer.step()
    return parameters_to_vector(model.parameters())


@functools.cache
def plainly_trained(name):
    return train(*fresh(name))


@pytest.mark.parametrize(
    ("name", "expected"),
    [("sgd", torch.optim.SGD), ("schedule_free", schedulefree.AdamWScheduleFree)],
)
def test_the_optimizer_is_an_instance_of_the_class_that_takes_its_steps(name, expected):
    _, optimizer = fresh(name)
    for each in (optimizer, copy.deepcopy(optimizer)):
        assert isinstance(each, expected)
        assert type(each).__name__ == expected.__name__


@pytest.mark.parametrize("name", SHIPPED)
def test_a_closure_is_called_once_and_gives_the_plain_loops_weights(name):
    model, optimizer = fresh(name)
    losses = []

    def closure():
        losses.append(backward(model, optimizer))
        return losses[-1]

    with torch.no_grad():
        returned = [optimizer.step(closure) for _ in range(STEPS)]
    assert isinstance(optimizer, torch.optim.Optimizer)
    assert returned == losses
    assert torch.equal(parameters_to_vector(model.parameters()), plainly_trained(name))


@pytest.mark.parametrize("name", SHIPPED)
def test_a_grad_scaler_skips_an_overflow_and_otherwise_changes_nothing(name):
    model, optimizer = fresh(name)
    scaler = torch.amp.GradScaler("cpu", init_scale=1024)
    for overflow in [1, float("inf")] + [1] * (STEPS - 1):
        optimizer.zero_grad()
        scaler.scale(loss_of(model) * overflow).backward()
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() == 512
    assert torch.equal(parameters_to_vector(model.parameters()), plainly_trained(name))


@pytest.mark.parametrize("name", SHIPPED)
def test_a_checkpoint_has_torchs_format_and_restores_the_schedule(name):
    model, optimizer = fresh(name)
    train(model, optimizer, 3)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    saved = torch.load(io.BytesIO(file.getvalue()))
    assert sorted(index for group in saved["param_groups"] for index in group["params"]) == [0, 1, 2, 3]
    assert len(saved["state"]) == len(optimizer.state)

    other = run_for(
        f"optimizer={name}",
        "optimizer.alpha=0.7",
        "optimizer.schedule=cosine",
        "optimizer.warmup=0.3",
        "optimizer.clip_norm=0.5",
    ).make_optimizer(model, steps=STEPS)
    other.load_state_dict(saved)
    assert torch.equal(train(model, other, STEPS - 3), plainly_trained(name))


@pytest.mark.parametrize("name", ["sgd", "adamw", "muon", "schedule_free"])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda pair: pickle.loads(pickle.dumps(pair))])
def test_a_copy_goes_on_by_itself(name, duplicate):
    original = fresh(name)
    train(*original, 2)
    assert torch.equal(train(*duplicate(original), STEPS - 2), plainly_trained(name))
    assert torch.equal(train(*original, STEPS - 2), plainly_trained(name))


def test_the_state_of_several_optimizers_is_one_mapping_and_hooks_run_once():
    model, optimizer = fresh("muon")
    calls = []
    optimizer.register_step_pre_hook(lambda *_: calls.append("step"))
    optimizer.register_state_dict_post_hook(lambda *_: calls.append("save"))
    optimizer.register_load_state_dict_post_hook(lambda *_: calls.append("load"))
    assert "lr" in optimizer.defaults
    assert all(optimizer.defaults.keys() <= group.keys() for group in optimizer.param_groups)
    assert model[3].weight not in optimizer.state
    train(model, optimizer, 1)
    optimizer.load_state_dict(optimizer.state_dict())
    assert calls == ["step", "save", "load"]
    assert "momentum_buffer" in optimizer.state[model[0].weight]
    assert "exp_avg" in optimizer.state[model[3].weight]
    optimizer.state.clear()
    assert optimizer.state_dict()["state"] == {}


def test_an_optimizer_is_freed_without_the_garbage_collector():
    model, optimizer = fresh("muon")
    train(model, optimizer, 1)
    weight = weakref.ref(model[0].weight)
    del model, optimizer
    assert weight() is None


def test_groups_have_their_own_hyperparameters_as_in_torchs_adamw():
    run = run_for("optimizer=adamw", "optimizer.alpha=0.05", "optimizer.weight_decay=0.5", *UNSCHEDULED)
    results = []
    for make in (run.make_optimizer, functools.partial(torch.optim.AdamW, lr=0.05, weight_decay=0.5)):
        model = net()
        biases = {"params": [model[0].bias, model[3].bias], "weight_decay": 0.0, "betas": (0.5, 0.9), "lr": 0.01}
        optimizer = make([{"params": [model[0].weight]}, biases])
        train(model, optimizer, 3)
        optimizer.param_groups[0]["weight_decay"] = 2.0
        optimizer.add_param_group({"params": [model[3].weight]})
        model.zero_grad()
        results.append(train(model, optimizer, 3))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("name", ["adamw", "muon"])
def test_a_group_that_is_added_later_joins_the_schedule(name):
    model, optimizer = fresh(name)
    train(model, optimizer, 3)
    optimizer.add_param_group({"params": [nn.Parameter(torch.ones(2))], "lr": 0.5})
    train(model, optimizer, 1)
    first, *_, added = (group["lr"] for group in optimizer.param_groups)
    assert added == pytest.approx(10 * first)
    assert first < 0.05


@pytest.mark.parametrize("name", ["adamw", "muon"])
def test_a_conflicting_scheduler_is_named_and_the_advice_works(name):
    def with_scheduler(model, optimizer):
        scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, gamma=0.5)
        for _ in range(3):
            train(model, optimizer, 1)
            scheduler.step()
        return [group["lr"] for group in optimizer.param_groups]

    bystander = torch.optim.lr_scheduler.ExponentialLR(torch.optim.SGD(net().parameters()), 0.9)
    with pytest.raises(InputError, match=f"The scheduler StepLR sets .* {' '.join(UNSCHEDULED)}$") as refusal:
        with_scheduler(*fresh(name))
    assert type(bystander).__name__ not in str(refusal.value)
    model = net()
    optimizer = run_for(f"optimizer={name}", "optimizer.alpha=0.08", *UNSCHEDULED).make_optimizer(model)
    assert set(with_scheduler(model, optimizer)) == {0.01}


def test_a_loop_that_sets_the_step_length_by_hand_is_blamed_and_not_the_optimizer():
    model, optimizer = fresh("muon")
    optimizer.param_groups[0]["lr"] = 1.0
    with pytest.raises(InputError, match=r"^The loop sets its own step length"):
        train(model, optimizer)


def test_a_constant_scheduler_leaves_the_schedule_as_it_is():
    model, optimizer = fresh("adamw")
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: 1)
    for _ in range(STEPS + 2):
        weights = train(model, optimizer, 1)
        scheduler.step()
    assert torch.equal(weights, train(*fresh("adamw"), STEPS + 2))


def test_a_users_optimizer_keeps_its_closure_and_its_methods():
    method = {"step": "torch", "torch_factory": "tests.support.own_optimizers.sam"}
    model, twin = net(), net()
    optimizer = run_for("optimizer.alpha=0.05", "optimizer.beta=0", optimizer={"method": method}).make_optimizer(model)
    by_hand = run_for("optimizer.alpha=0.05", "optimizer.beta=0", optimizer={"method": method}).make_optimizer(twin)
    backward(model, optimizer)
    optimizer.step(lambda: backward(model, optimizer))
    backward(twin, by_hand)
    by_hand.first_step()
    backward(twin, by_hand)
    by_hand.second_step()
    assert torch.equal(model[0].weight, twin[0].weight)
    assert not torch.equal(model[0].weight, net()[0].weight)


@pytest.mark.parametrize(
    ("name", "calls_eval", "is_told"),
    [("schedule_free", True, False), ("schedule_free", False, True), ("adamw", False, False)],
)
def test_a_schedule_free_loop_that_never_calls_eval_is_told(name, calls_eval, is_told):
    def loop(run):
        model = net()
        optimizer = run.make_optimizer(model, steps=STEPS)
        optimizer.eval()  # before any step, this shows nothing
        optimizer.train()
        train(model, optimizer)
        if calls_eval:
            optimizer.eval()
        run.report(STEPS, objective=loss_of(model))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trajectory = trajectory_of(loop, f"optimizer={name}", "optimizer.alpha=0.05", "optimizer.weight_decay=0.1")
    assert any("never calls optimizer.eval()" in str(warning.message) for warning in caught) == is_told
    if calls_eval:
        model = net()
        library = schedulefree.AdamWScheduleFree(model.parameters(), 0.05, weight_decay=0.1)
        library.train()
        with one_torch_thread():  # as in a run; more threads may sum in another order
            train(model, library)
            library.eval()
            assert trajectory.final() == loss_of(model).item()


@pytest.mark.slow
@pytest.mark.parametrize("name", SHIPPED)
def test_accelerate_changes_nothing(name):
    accelerate = pytest.importorskip("accelerate")
    model, optimizer = accelerate.Accelerator(cpu=True).prepare(*fresh(name))
    assert isinstance(optimizer, accelerate.optimizer.AcceleratedOptimizer)
    optimizer.train()
    assert torch.equal(train(model, optimizer), plainly_trained(name))

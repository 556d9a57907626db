"""From the keys of an optimizer to what runs, and where."""

import pytest

from pipeline.config.comparison import study_specs
from pipeline.config.composition import compose
from pipeline.config.specs import parse_study
from tasks.errors import InputError
from tests.support.commands import command

SMALL = ("task=synthetic", "task.rows=300", "task.loss=logistic", "passes=4")


def run_of(words):
    return parse_study(compose("tune", words.split())).run


@pytest.mark.parametrize(
    ("words", "engine", "torch_class"),
    [
        ("optimizer=adam", "linear", None),
        ("optimizer=adam optimizer.beta2=0.9 optimizer.nesterov=true task=digits", "blocks", None),
        ("optimizer=momentum optimizer.options.nesterov=true task=digits task.model=mlp", "mlp", None),
        ("optimizer=lbfgs task=digits task.model=mlp task.depth=0", "mlp", None),
        ("optimizer=adam engine=torch", "autograd", "torch.optim.Adam"),
        ("optimizer=adam engine=torch optimizer.beta1=0.5", "autograd", None),
        # These ran in the first release, by torch's own classes.
        ("optimizer=adam optimizer.options.amsgrad=true", "autograd", "torch.optim.Adam"),
        ("optimizer=adam optimizer.options.betas=[0.5,0.9]", "autograd", "torch.optim.Adam"),
        ("optimizer=adam optimizer.method.torch_class=torch.optim.AdamW", "autograd", "torch.optim.AdamW"),
        ("optimizer=momentum optimizer.options.dampening=0.5", "autograd", "torch.optim.SGD"),
        ("optimizer=adam device=cuda", "autograd", "torch.optim.Adam"),
        ("optimizer=sgd task=digits task.model=mlp device=cuda", "autograd", None),
        ("task=digits task.model=mlp task.loss_module={_target_:torch.nn.MultiMarginLoss}", "autograd", None),
    ],
)
def test_what_is_compiled_and_what_is_left_to_torch(words, engine, torch_class):
    run = run_of(words)
    assert (run.engine_kind.name, run.optimizer.method.torch_class) == (engine, torch_class)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("optimizer=adam optimizer.beta1=1", "optimizer.beta1=1 should be less than 1"),
        ("optimizer=adam optimizer.nesterov=maybe", "optimizer.nesterov=maybe should be a valid boolean"),
        ("optimizer=adam optimizer.space.beta2={low:0.9,high:1.5}", "optimizer.space.beta2=1.5 should be less than 1"),
        ("optimizer=adam optimizer.beta1=0.5 optimizer.options.amsgrad=true", "adam has no hyperparameter amsgrad"),
        ("optimizer=sgd optimizer.sgd_passes=1", "optimizer.sgd_passes does not apply to sgd"),
        ("optimizer=saga optimizer.sgd_passes=-1", "sgd_passes=-1 should be greater than or equal to 0"),
        ("optimizer=sgd optimizer.schedule=cosine optimizer.beta=0.5", "does not apply to sgd with a cosine schedule"),
        (
            "optimizer=sgd optimizer.schedule=cos",
            "should be 'constant', 'cosine', 'cosine_to_tenth', 'linear' or 'polynomial'",
        ),
        ("optimizer=sgd optimizer.warmup=500", "optimizer.warmup=500 should be less than or equal to 1"),
        ("optimizer=lbfgs optimizer.schedule=cosine", "does not apply to lbfgs; choose from history"),
        ("optimizer=lbfgs optimizer.history=2.5", "optimizer.history=2.5 should be a valid integer"),
        ("optimizer=lbfgs optimizer.method.solver=bfgs", "should be lbfgs, or your own function"),
        ("optimizer=saga task=digits", "they need task.model=linear"),
    ],
)
def test_a_wrong_hyperparameter_is_named(words, message):
    with pytest.raises(InputError, match=message):
        run_of(words)


def test_a_torch_optimizers_own_argument_wins_over_our_key_of_that_name():
    own = "optimizer.method={step:torch,torch_class:mine.Own} optimizer.space.warmup={low:0,high:900}"
    optimizer = run_of(f"optimizer=sgd {own} optimizer.warmup=500").optimizer
    assert (optimizer.method.warmup, optimizer.pinned) == (0, {"warmup": 500})


def test_naming_a_default_changes_nothing():
    assert run_of("optimizer.schedule=polynomial optimizer.warmup=0 optimizer.sgd_passes=0") == run_of("")


def test_a_comparisons_keys_go_to_the_optimizers_that_have_them():
    words = ["optimizers=modern", "optimizer.schedule=cosine", "optimizer.sgd_passes=2"]
    words.append("optimizer.space.beta1={low:0,high:0.9}")
    found = {spec.run.optimizer.name: spec.run.optimizer for spec in study_specs(compose("compare", words))}
    assert [name for name, each in found.items() if each.method.schedule != "cosine"] == ["lbfgs"]
    assert [name for name, each in found.items() if each.method.sgd_passes] == ["svrg_warm", "saga", "sarah", "page"]
    assert [name for name, each in found.items() if each.space.keys() & {"beta", "beta1"}] == ["adam"]


def test_the_betas_and_whole_numbers_are_searched(tmp_path):
    ranges = ("optimizer.space.beta1={low:0.5,high:0.95}", "optimizer.space.beta2={choices:[0.9,0.999]}")

    def tried(*words):
        trials = command("tune", *SMALL, "search.trials=8", *words, cwd=tmp_path).result["trials"]
        return {name: {trial["params"][name] for trial in trials} for name in trials[0]["params"]}

    adam, histories = tried("optimizer=adam", *ranges), tried("optimizer=lbfgs")["history"]
    assert (len(adam["beta1"]), adam["beta2"]) == (8, {0.9, 0.999})
    assert len(histories) > 4
    assert {type(each) for each in histories} == {int}


@pytest.mark.slow
def test_a_group_leaves_out_what_cannot_run_and_says_so(tmp_path):
    words = ("task=digits", "optimizers=[modern,gd]", "search.trials=1", "passes=2", "seeds=1")
    result = command("compare", *words, cwd=tmp_path).result
    assert list(result["optimizers"]) == ["sgd", "momentum", "adam", "svrg_warm", "sarah", "page", "lbfgs", "gd"]
    assert "saga is left out, as it cannot run here." in result["verdict"]["remarks"]


def test_clipping_goes_to_the_optimizers_that_can_clip():
    specs = study_specs(compose("compare", ["optimizers=modern", "optimizer.clip_norm=1"]))
    assert [spec.run.optimizer.name for spec in specs if not spec.run.optimizer.method.clip_norm] == ["saga", "lbfgs"]

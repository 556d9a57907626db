"""The names of a torch optimizer's own arguments, from the config to the call."""

import shlex

import pytest

from pipeline.config.composition import compose
from pipeline.config.specs import parse_study
from pipeline.methods.torch_source import assemble_tuples
from pipeline.search.space import space_for
from tasks.errors import InputError
from tests.support.commands import command
from tests.support.problems import sparse_problem

AVERAGED, WITH_SGD = "tests.support.own_optimizers.Averaged", ("optimizer=sgd", "optimizer.method.step=torch")
SHORT_STEPS = "optimizer.space.alpha.high=0.1"  # in SGD's range, an adaptive optimizer ends above its start


def words_for(torch_class, words):
    return [*WITH_SGD, f"optimizer.method.torch_class={torch_class}", *words.split()]


def study(torch_class, words):
    spec = parse_study(compose("tune", words_for(torch_class, words)))
    return spec.run, space_for(sparse_problem(), spec.run, spec.search)


@pytest.mark.parametrize(
    ("torch_class", "words", "searched", "arguments"),
    [
        ("torch.optim.RMSprop", "optimizer.options.alpha=0.5", [], {"alpha": 0.5}),
        ("torch.optim.RMSprop", "optimizer.space.options.alpha={low:0.5,high:0.7}", ["options.alpha"], {"alpha": 0.6}),
        (AVERAGED, "optimizer.space.options.beta={low:0,high:0.5}", ["options.beta"], {"beta": 0.25}),
        (AVERAGED, "optimizer.space.options.beta={low:0,high:0.5} optimizer.options.beta=0.1", [], {"beta": 0.1}),
        ("torch.optim.SGD", "optimizer.space.options.momentum={low:0,high:0.5}", ["momentum"], {"momentum": 0.25}),
        ("torch.optim.Adam", "optimizer.space.betas.0={low:0,high:0.5}", ["betas.0"], {"betas": (0.25, 0.999)}),
        ("torch.optim.Adam", "optimizer.space.betas=[null,{low:0,high:0.5}]", ["betas.1"], {"betas": (0.9, 0.25)}),
        (
            "torch.optim.Adam",
            "optimizer.space.betas.0={low:0,high:0.5} optimizer.options.betas=[0.9,0.95]",
            ["betas.0"],
            {"betas": (0.25, 0.95)},
        ),
        (
            "torch.optim.Adam",
            "optimizer.space.betas.0={low:0,high:0.5} optimizer.betas.0=0.1",
            [],
            {"betas": (0.1, 0.999)},
        ),
        (
            "torch.optim.Adam",
            "optimizer.space.betas.0={low:0,high:0.5} optimizer.betas=[0.1,0.2]",
            [],
            {"betas": (0.1, 0.2)},
        ),
        (
            "pytorch_optimizer.SOAP",
            "optimizer.space.precondition_frequency={low:1,high:20,log:true}",
            ["precondition_frequency"],
            {"precondition_frequency": 4},
        ),
    ],
)
def test_what_is_searched_and_what_the_optimizer_gets(torch_class, words, searched, arguments):
    run, space = study(torch_class, words)
    assert [axis.name for axis in space.axes] == ["alpha", "beta", "batch_size", *searched]
    (settings,) = run.job([space.complete({"alpha": 3.0, "beta": 0.75})]).lanes
    assert (settings.alpha, settings.beta, assemble_tuples(run.optimizer.method, settings.options)) == (
        3,
        0.75,
        arguments,
    )


@pytest.mark.parametrize(
    ("torch_class", "words", "message"),
    [
        (AVERAGED, "", "search the argument as optimizer.space.options.beta"),
        ("torch.optim.Adam", "optimizer.options.lr=0.1", "α is the lr of sgd"),
        ("torch.optim.Adam", "optimizer.options.lr=0.1 optimizer.alpha=0.2", "α is the lr of sgd"),
        ("torch.optim.Adam", "optimizer.space.lr={low:0,high:1}", "α is the lr of sgd"),
        ("torch.optim.Adam", "optimizer.space.l2={low:0,high:1}", "optimizer.space.options.l2"),
        ("torch.optim.Adam", "optimizer.method.gradient=sarah", "minibatch or full"),
        ("torch.optim.Adam", "optimizer.method.torch_factory=mine.make", "or neither"),
    ],
)
def test_a_name_that_could_mean_two_things_is_refused(torch_class, words, message):
    with pytest.raises(InputError, match=message):
        study(torch_class, words)


def test_a_count_that_is_not_declared_is_pointed_out():
    words = "optimizer.options.beta=0.5 optimizer.space.every={low:1,high:9}"
    assert "optimizer.space.every.integer=true" in study(AVERAGED, words)[1].notes[0]
    assert not study(AVERAGED, f"{words} optimizer.space.every.integer=true")[1].notes


@pytest.mark.slow
@pytest.mark.parametrize(
    ("torch_class", "words"),
    [
        ("torch.optim.RMSprop", "optimizer.space.options.alpha={low:0.5,high:0.99} " + SHORT_STEPS),
        (
            "torch.optim.Adam",
            "optimizer.space.betas.0={low:0,high:0.9} optimizer.options.betas=[0.9,0.95] " + SHORT_STEPS,
        ),
        ("pytorch_optimizer.Prodigy", "~optimizer.space.alpha optimizer.space.d0={low:1e-3,high:0.1}"),
    ],
)
def test_the_printed_command_and_the_record_repeat_the_best_trial(tmp_path, torch_class, words):
    small = ("task=synthetic", "task.rows=100", "passes=2", "search.trials=3", "search.finalists=0", "workers=1")
    tuned = command("tune", *small, *words_for(torch_class, words), cwd=tmp_path)
    best, (line,) = tuned.result["best"], [line for line in tuned.stdout.splitlines() if line.startswith("Rerun:")]
    again = command("train", *shlex.split(line)[4:], cwd=tmp_path).result
    assert (again["params"], again["objective"]) == (best["params"], best["objective"])
    assert command("replay", f"run={best['run_id']}", "trust_code=true", cwd=tmp_path).result["exact"]

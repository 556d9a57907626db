"""`vary` and task keys under `per_optimizer` give the studies that `tune` would run, under names that are safe."""

import re

import pytest

from pipeline.config.comparison import parse_options, study_specs
from pipeline.config.composition import compose
from pipeline.config.specs import parse_study
from pipeline.config.variant_tasks import variant_task
from pipeline.config.variants import combinations, parse_vary
from tasks.errors import InputError
from tests.support.commands import command

MLP = ("task=digits", "task.model=mlp")


def contestants(*words):
    config = compose("compare", words)
    return dict(zip(parse_options(config).names, study_specs(config), strict=True))


def tuned(*words):
    return parse_study(compose("tune", words))


def names(vary):
    return [combination.name for combination in combinations(parse_vary(vary))]


@pytest.mark.slow
def test_every_combination_is_the_study_that_tune_has_with_its_keys():
    found = contestants(*MLP, "optimizers=[adam]", "vary.task.depth=[1,3]", "vary.optimizer.sampling=[uniform,shuffle]")
    assert found == {
        f"depth={depth}+sampling={way}": tuned(
            *MLP, "optimizer=adam", f"task.depth={depth}", f"optimizer.sampling={way}"
        )
        for depth in (1, 3)
        for way in ("uniform", "shuffle")
    }


@pytest.mark.slow
def test_an_optimizer_without_the_key_takes_part_once_and_own_keys_are_kept():
    words = ["optimizers=[sgd,lbfgs]", "per_optimizer.sgd.beta=0", "per_optimizer.sgd.label=Plain"]
    words.append("vary.optimizer.batch_size=[4,8]")
    found = contestants(*words)
    assert list(found) == ["sgd+batch_size=4", "sgd+batch_size=8", "lbfgs"]
    assert found["sgd+batch_size=8"] == tuned("optimizer=sgd", "optimizer.beta=0", "optimizer.batch_size=8")
    assert parse_options(compose("compare", words)).labels["sgd+batch_size=4"] == "Plain+batch_size=4"


@pytest.mark.slow
def test_task_keys_under_per_optimizer_reach_only_that_contestant():
    found = contestants(*MLP, "optimizers=[adam]", "per_optimizer.deep.base=adam", "per_optimizer.deep.task.depth=5")
    assert found == {"adam": tuned(*MLP, "optimizer=adam"), "deep": tuned(*MLP, "optimizer=adam", "task.depth=5")}


@pytest.mark.slow
def test_an_interpolation_follows_the_varied_key_unless_it_is_varied_itself():
    practice = ("protocol=practice", "optimizers=[adam]", "vary.task.model=[linear,mlp]")
    assert [spec.run.task.l2 for spec in contestants(*practice).values()] == [1e-4, 0]
    assert [spec.run.task.l2 for spec in contestants(*practice, "vary.task.l2=[1,2]").values()] == [1, 2, 1, 2]


NET = {"_target_": "m.net", "width": 8, "depth": 2}


@pytest.mark.parametrize(
    ("keys", "module"),
    [
        ({"task.module.depth": 4}, NET | {"depth": 4}),
        ({"task.module": {"depth": 4, "act": "relu"}}, NET | {"depth": 4, "act": "relu"}),
        ({"task.module._target_": "m.other"}, NET | {"_target_": "m.other"}),
        ({"task.module": "m.other"}, {"_target_": "m.other"}),
        ({"task.module.width": 3, "task.module": {"_target_": "m.other"}}, {"_target_": "m.other", "width": 3}),
        ({"task.model": "mlp"}, None),
    ],
)
def test_another_target_brings_its_own_arguments(keys, module):
    config = {"task": {"model": "custom", "module": dict(NET)}}
    assert variant_task(config, keys)["module"] == module
    assert config["task"]["module"] == NET


@pytest.mark.slow
def test_a_varied_key_is_pinned_and_the_other_ranges_stay():
    ranges = (
        "task.space.depth={low:0,high:3}",
        "task.space.width={low:4,high:64}",
        "optimizer.space.warmup={low:0,high:0.5}",
    )
    words = (*MLP, *ranges, "protocol=practice")
    found = contestants(*words, "optimizers=[adam]", "vary.task.depth=[1,2]", "vary.optimizer.warmup=[0.1,0.2]")
    spec = found["depth=2+warmup=0.1"]
    assert spec == tuned(*words, "optimizer=adam", "task.depth=2", "optimizer.warmup=0.1")
    assert spec.run.task_space.pinned == {"task.depth": 2}
    assert "task.width" in spec.run.task_space.ranges


@pytest.mark.parametrize(
    ("vary", "expected"),
    [
        ({"task": {"module": {"depth": [2, 4]}}}, ["depth=2", "depth=4"]),
        ({"task.module.sizes": [[8], [8, 4]]}, ["sizes=[8]", "sizes=[8,4]"]),
        ({"task.class_weight": [None, "balanced"]}, ["class_weight=null", "class_weight=balanced"]),
        ({"task.module._target_": ["m.wide", "m.deep"]}, ["module=wide", "module=deep"]),
        ({"task.module": ["a.net", "b.net"]}, ["module=a.net", "module=b.net"]),
        ({"task.module": [NET, NET | {"width": 9}]}, ["module=net(width=8,depth=2)", "module=net(width=9,depth=2)"]),
        ({"optimizer.betas.0": [0.8, 0.9]}, ["betas.0=0.8", "betas.0=0.9"]),
        ({"task.loop.flag": [True, 1]}, ["flag=true", "flag=1"]),
    ],
)
def test_a_name_holds_the_value(vary, expected):
    assert names(vary) == expected


def test_keys_that_end_alike_get_longer_names():
    assert names({"task.loop.alpha": [1, 2], "optimizer.alpha": [3, 4]})[1] == "loop.alpha=1+optimizer.alpha=4"


def test_any_text_gives_distinct_names_that_are_safe():
    texts = ["../a", "..\\a", "it's", 'it"s', "<b>", "50% & $x#{}", "a\nb", "", "A", "a", "x" * 300, "x" * 301]
    found = names({"task.loop.text": texts})
    assert len({name.lower() for name in found}) == len(texts)
    assert [name for name in found if len(name) > 60 or re.search(r"""[\s/\\'"`<>&%$#{}:*?|]""", name)] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("vary.task.l2=4", "takes a list of two or more values"),
        ("vary.task.l2=[1,1.0]", "lists 1 twice"),
        ("vary.depth=[1,2]", "did you mean vary.task.depth?"),
        ("vary.passes=[1,2]", "all variants get the same budget"),
        ("vary.task=[web,adult]", "tasks=[A,B]"),
        ("vary.task.dpeth=[1,2]", "did you mean task.depth?"),
        ("vary.task.module.depth=[1,2]", "this task has no task.module; did you mean task.depth?"),
        ("vary.task.l2=[1,-1]", "for l2=-1: task.l2=-1"),
        ("vary.task.width=[8,64]", "task.width does nothing on a linear task"),
        ("vary.optimizer.batchsize=[1,2]", "applies to none of sgd; did you mean vary.optimizer.batch_size?"),
        ("vary.optimizer.schedule=[null,polynomial]", "are the same"),
        ("vary.optimizer.batch_size=[4,8] steps=10", "4 for batch_size=4, 8 for batch_size=8"),
        ("vary.task.validation=[0.1,0.2]", "same rows, as task.validation changes"),
        ("vary.task.seed=[0,1]", "same rows, as task.seed changes"),
        ("per_optimizer.b.base=sgd per_optimizer.b.task.flip=0.1", "sgd and b would not be judged on the same rows"),
        ("per_optimizer.b.base=sgd per_optimizer.b.task.loop=m.f", "only one of them reads its data itself"),
        ("vary.task.space.width.low=[1,2]", "the same task ranges"),
    ],
)
def test_what_cannot_be_varied_is_refused_with_the_cause(words, message):
    with pytest.raises(InputError, match=re.escape(message)):
        study_specs(compose("compare", ["optimizers=[sgd]", *words.split()]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "words", "message"),
    [
        ("tune", "vary.task.l2=[1,2]", "belongs to the command compare"),
        ("compare", "vary.task.l2=[1,2] optimizer=sgd optimizers=[gd]", "give one of them"),
    ],
)
def test_vary_is_never_ignored(tmp_path, name, words, message):
    assert message in command(name, *words.split(), cwd=tmp_path, expect=2).stderr

"""A printed command reproduces its run, whatever the hyperparameters' names and values."""

import copy
import shlex
from unittest import mock

import pytest
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from pipeline.cli import summary
from pipeline.cli.arguments import for_hydra
from pipeline.config.comparison import study_specs
from pipeline.config.composition import compose, to_dict
from pipeline.config.contestants import PYTHON_OPTIMIZERS
from pipeline.config.optimizer import BUILTIN_NAMES
from pipeline.config.specs import parse_run, parse_study
from tasks.errors import InputError

LOOP = {"name": "mine", "loop": {"_target_": "tests.support.own_loops.descend"}}
AWKWARD = ["'", '"', "\\", "${", "}", "$", " ", ",", "=", ":", "[", "\n", "é", "null", "True", "1e3", "a", "#"]
TEXTS = st.lists(st.sampled_from(AWKWARD), max_size=4).map("".join)
SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | TEXTS
KEYS = st.sampled_from(["a", "null", "0", 1, "two words", "it's", "é", "a.b", "${"])
VALUES = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=2))
ODD_NAMES = [
    "depth",
    "model",
    "model.width",
    "a.b.c",
    "layers.0",
    "layers.1.size",
    "learning rate",
    "größe",
    "n-1",
    "2nd",
]
NAMES = st.sampled_from([*ODD_NAMES, "label", "null", "method.kind", "alpha.0"]) | st.sampled_from(BUILTIN_NAMES)


@pytest.fixture(scope="module")
def base():
    config = compose("train", ["optimizer=gd"])
    return config | {"task": LOOP, "optimizer": dict.fromkeys(config["optimizer"].keys() - {"method"}) | {"name": "a"}}


def with_overrides(config, words):
    """Return the config after Hydra has applied these words of a command line. Composing anew would be slow."""
    applied = OmegaConf.create(config | {"optimizer": config["optimizer"] | {"space": None}})
    OmegaConf.set_struct(applied, True)
    OmegaConf.create(for_hydra(words))  # Hydra keeps them in its config, and so they must be valid there
    ConfigLoaderImpl._apply_overrides_to_config(OverridesParser.create().parse_overrides(for_hydra(words)), applied)
    optimizer = to_dict(applied.optimizer) | {"space": config["optimizer"]["space"]}
    return config | {"optimizer": optimizer}


@pytest.mark.slow
@settings(max_examples=200, derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow])
@given(st.dictionaries(NAMES, VALUES, min_size=1, max_size=3))
@example({"depth": None, "model.width": 64, "alpha": 0, "warmup": None, "model": {"it's": "\\${x}"}})
def test_a_printed_command_gives_the_loop_the_same_hyperparameters(base, params):
    config = copy.deepcopy(base)
    config["optimizer"]["space"] = {name: {"choices": ["other", value]} for name, value in params.items()}
    spec = parse_run(config)
    with mock.patch.object(summary, "config_dirs", list):
        words = [word for word in shlex.split(summary.train_command(spec, params, [])) if "=" in word]
    pasted = parse_run(with_overrides(config, words))
    given_to_loop = pasted.job([pasted.optimizer.pinned]).lanes[0].as_configured
    assert repr(sorted(given_to_loop.items())) == repr(sorted(params.items()))


def test_dotted_names_and_null_are_pinned_in_a_comparison_too():
    space = {"model": {"width": {"low": 1, "high": 9}}, "depth": {"choices": [3, None]}}
    config = compose("compare", ["optimizers=[a]", "optimizer.model.width=4", "optimizer.depth=null"])
    (spec,) = study_specs(config | {"task": LOOP, PYTHON_OPTIMIZERS: {"a": {"space": space}}})
    assert spec.run.optimizer.pinned == {"model.width": 4, "depth": None}


def test_the_former_name_of_the_mean_objective_is_accepted_but_not_offered():
    config = compose("tune")

    def search(criterion):
        return parse_study(config | {"search": config["search"] | {"criterion": criterion}}).search

    assert search("auc") == search("mean_objective")
    with pytest.raises(InputError, match=r"search.criterion=area should be 'objective', 'mean_objective'") as refusal:
        search("area")
    assert "auc" not in str(refusal.value)

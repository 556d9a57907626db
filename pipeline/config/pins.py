"""The overrides that pin a run's hyperparameters, written so that Hydra reads every name and value back exactly."""

import math
import re
from typing import Any

import yaml
from hydra.core.override_parser.types import Quote, QuotedString

from pipeline.config.composition import quoted
from pipeline.config.optimizer import BUILTIN_NAMES, CORE_PARAMS, Params, is_core_value
from pipeline.config.specs import RunSpec
from pipeline.methods.torch_source import OPTIONS_PREFIX

_WORD = r"[A-Za-z_][A-Za-z0-9_]*"
_DOTTED_KEY = re.compile(rf"{_WORD}(\.({_WORD}|0|[1-9][0-9]*))*")
_KEYWORDS = ("null", "true", "false", "inf", "nan")  # words that Hydra does not read as text, in any case


class _QuotingDumper(yaml.SafeDumper):
    """A YAML writer that puts every text in double quotes, where any character can be written as an escape."""


_QuotingDumper.add_representer(str, lambda dumper, text: dumper.represent_scalar("tag:yaml.org,2002:str", text, '"'))


def pin_overrides(spec: RunSpec, params: Params) -> list[str]:
    """Return the overrides with which a run of this spec gets exactly these hyperparameters.

    Most are `optimizer.NAME=VALUE` or `task.KEY=VALUE`. Those that cannot be written so go together into
    `optimizer.options`, where any name in the search space can be pinned.
    """
    overrides = []
    as_options = {}
    for name, value in params.items():
        if name == "l2" and spec.engine_kind.reads_task_data:  # the L2 penalty is the task's, except in a user's loop
            overrides.append(f"task.l2={override_value(value)}")
        elif name in spec.task_space.ranges:
            overrides.append(f"{name}={override_value(value)}")
        elif name in spec.optimizer.method_keys or _has_own_key(spec, name, value):
            overrides.append(f"optimizer.{name}={override_value(value)}")
        else:
            as_options[name.removeprefix(OPTIONS_PREFIX)] = value
    if as_options:
        overrides.append(f"optimizer.options={override_value(spec.optimizer.options | as_options)}")
    return overrides


def override_value(value: Any) -> str:
    """Return a number, text, boolean, None, list or dict as the VALUE of Hydra's KEY=VALUE."""
    if _has_plain_keys(value):
        return _in_hydras_grammar(value)
    # That grammar cannot quote a dict's keys, so such a value goes as YAML to OmegaConf's resolver.
    text = yaml.dump(
        _escaped(value),
        Dumper=_QuotingDumper,
        default_flow_style=True,
        sort_keys=False,
        allow_unicode=True,
        width=math.inf,
    )
    # Hydra also parses the whole argument as an interpolation, in which ' and $ would end the text early.
    text = text.strip().replace("'", r"\x27").replace("$", r"\x24")
    return quoted(f"${{oc.create:{QuotedString(text, Quote.double).with_quotes()}}}")


def _has_own_key(spec: RunSpec, name: str, value: Any) -> bool:
    """Return whether `optimizer.NAME=VALUE` pins this hyperparameter to this value.

    It does not if the name has another meaning under `optimizer`, cannot be written as a dotted key, or is nested
    with another name in the search space. A value of None works only if it is among the hyperparameter's choices,
    since null otherwise means "not set".
    """
    optimizer = spec.optimizer
    if name in CORE_PARAMS:  # a user's loop may give such a name any meaning
        return optimizer.method.solver != "loop" or is_core_value(name, value)
    section = name.partition(".")[0]
    if section in (*BUILTIN_NAMES, "label") or not _DOTTED_KEY.fullmatch(name):
        return False
    is_nested_in_another = any(
        name.startswith(f"{other}.") or other.startswith(f"{name}.") for other in optimizer.space
    )
    is_null_pin = name in optimizer.space and None in optimizer.space[name].choices
    return not is_nested_in_another and (value is not None or is_null_pin)


def _has_plain_keys(value: Any) -> bool:
    """Return whether every key of every dict inside a value is a word that Hydra reads as text."""
    if isinstance(value, dict):
        are_words = all(isinstance(key, str) and re.fullmatch(_WORD, key) for key in value)
        has_keyword = are_words and any(key.lower() in _KEYWORDS for key in value)
        return are_words and not has_keyword and _has_plain_keys(list(value.values()))
    return not isinstance(value, list | tuple) or all(map(_has_plain_keys, value))


def _in_hydras_grammar(value: Any) -> str:
    """Return a value whose dicts have plain keys, in the grammar of Hydra's overrides."""
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return quoted(_escaped(value))
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_in_hydras_grammar, value))}]"
    if isinstance(value, dict):
        items = [f"{key}:{_in_hydras_grammar(item)}" for key, item in value.items()]
        return f"{{{','.join(items)}}}"
    return str(value)


def _escaped(value: Any) -> Any:
    """Return a value with every ${ in its texts escaped, so that OmegaConf does not take it for an interpolation."""
    if isinstance(value, str):
        return re.sub(r"(\\*)\$\{", r"\1\1\\${", value)
    if isinstance(value, list | tuple):
        return [_escaped(item) for item in value]
    if isinstance(value, dict):
        return {key: _escaped(item) for key, item in value.items()}
    return value

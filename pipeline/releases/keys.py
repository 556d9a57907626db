"""The keys under which earlier releases stored a study.

72bfd2d hashed a definition. d3cd7ff hashed further particulars with it, where any was not the usual one.
"""

import contextlib
import dataclasses
import hashlib
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pipeline.config.optimizer import CORE_PARAMS
from pipeline.config.parsing import without_defaults
from pipeline.config.specs import EXTENT_KEYS, FROM_SEARCH, RunSpec, StudySpec
from pipeline.storage.store import digest, slug
from tasks.user_code.target_configs import recipe_orders

Json = dict[str, Any]


def was_on_autograd(run: RunSpec) -> bool:
    """Whether 72bfd2d had only autograd for it."""
    return run.task.model == "mlp" or run.optimizer.in_torch.method.step_rule.delegates


def config_of(spec: StudySpec) -> Json:
    """An optimizer was written alike whether torch ran it or we did."""
    run = dataclasses.replace(spec.run, optimizer=spec.run.optimizer.in_torch)
    plain = without_defaults(dataclasses.replace(spec, run=run))
    config = {key: value for key, value in plain.pop("run").items() if key not in FROM_SEARCH} | plain
    for section, keys in (("task", ("train", "test")), ("search", EXTENT_KEYS)):
        config[section] = {key: value for key, value in config[section].items() if key not in keys}
    if config["task"].get("missing") == "error":  # the default of 72bfd2d
        del config["task"]["missing"]
    return config


def file_hashes(run: RunSpec) -> dict[str, str]:
    """Of just the modules that a run names, byte by byte."""
    hashes = {}
    for module in run.outside_code:
        while "." in module and not module.startswith("torch."):
            module = module.rpartition(".")[0]
            with contextlib.suppress(ImportError, ValueError, AttributeError, OSError):
                if origin := getattr(importlib.util.find_spec(module), "origin", None):
                    hashes[module] = hashlib.sha256(Path(origin).read_bytes()).hexdigest()[:16]
                    break
    return hashes


@dataclasses.dataclass(frozen=True)
class FormerStudies:
    """Where earlier releases would have put the study of `spec`."""

    spec: StudySpec
    definition: Json  # today's
    # By a stored study's name: its study.json, or {} without one, or None if there is no such study;
    noted: Callable[[str], Json | None]
    searched: Callable[[str], list[str] | None]  # the settings that its trials have, in their order;
    predictor: Callable[[str], str | None]  # and the hash of the predictor in its logged model.

    def found(self) -> list[str]:
        run = self.spec.run
        engines = ("torch", "auto") if run.engine == "torch" and was_on_autograd(run) else (run.engine,)
        return [name for engine in engines for name in self._stored(engine, run.engine_kind.name)]

    def advice(self) -> str | None:
        """For when none was found."""
        run = self.spec.run
        if run.engine_kind.is_compiled and was_on_autograd(run) and (names := self._stored("auto", "autograd")):
            return f"Study {names[0]} ran on autograd, and engine=torch goes on with it. Starting a compiled one."
        return None

    def _stored(self, choice: Any, engine: str) -> list[str]:
        """Those whose config had engine=`choice`, and that ran on `engine`."""
        run = dataclasses.replace(self.spec.run, engine=choice)
        ours = self.definition
        if "digits" in ours:  # their trials were rounded out of the range
            return []
        defined = config_of(dataclasses.replace(self.spec, run=run)) | {"data": ours["data"], "code": file_hashes(run)}
        usual = _orders(defined["task"], ours["searched"])
        if whole := ours.get("whole numbers"):
            usual["whole numbers"] = whole
        if "predictor" in ours:
            usual["predictor"] = ours["predictor"]
        particulars = dict(usual)
        is_autograd = engine == "autograd"
        if is_autograd or was_on_autograd(run):
            particulars["engine"] = {"name": engine, "revision": 6 if is_autograd else 1}

        def key(hashed: Json) -> str:
            return f"{slug(run.task.name)}-{slug(run.optimizer.name)}-{digest(hashed)[:12]}"

        names = [key(defined | {"particulars": particulars})]
        if is_autograd == (choice == "torch" or was_on_autograd(run)) and self._particulars(key(defined)) == usual:
            names.append(key(defined))
        # One that has been taken up since has a note of all the code that it ran.
        return [
            name
            for name in names
            if (noted := self.noted(name)) is not None and noted.get("code", ours["code"]) == ours["code"]
        ]

    def _particulars(self, name: str) -> Json | None:
        """Of a study under a bare key. 72bfd2d noted none, so they are read off what it stored."""
        noted = self.noted(name)
        ours = self.definition
        if noted is None or "particulars" in noted:
            return noted and noted["particulars"]
        if defined := noted.get("definition"):
            task = defined["task"]
            searched = [each for each in defined["optimizer"]["space"] if each in ours["searched"]]
        else:
            task = ours["task"]
            searched = self.searched(name) or ours["searched"]
        found = _orders(task, searched)
        if "predictor" in ours:  # without a model, nothing in the study depends on the raw rows
            found["predictor"] = self.predictor(name) or ours["predictor"]
        return found


def _orders(task: Json, searched: list[str]) -> Json:
    orders: Json = {}
    usual = [name for name in CORE_PARAMS if name in searched] + sorted(set(searched) - {*CORE_PARAMS, "l2"})
    if (given := [name for name in searched if name != "l2"]) != usual:
        orders["order of the space"] = given
    if any(names != sorted(names) for names in recipe_orders(task)):
        orders["order of the recipes"] = list(recipe_orders(task))
    return orders

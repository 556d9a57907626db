"""The keys under which earlier releases stored a study, so that such a study is still found and reused.

Release 72bfd2d hashed a definition: the config, the data and the user's code. Release d3cd7ff added "particulars" to
the hash, such as the engine and the order of the search space, but only if one of them was not the usual one.
Release dc1156b hashed today's definition. All three hashed `device` as it was typed, with its index.
"""

import contextlib
import dataclasses
import hashlib
import importlib.util
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pipeline.config.optimizer import CORE_PARAMS
from pipeline.config.parsing import without_defaults
from pipeline.config.specs import EXTENT_KEYS, KEYS_FROM_SEARCH, RunSpec, StudySpec
from pipeline.storage.store import digest, slug
from tasks.user_code.target_configs import nested_key_orders

Json = dict[str, Any]
_DEVICE_KEYS = ("device", "engine")  # a list of devices also sets the engine


def was_on_autograd(run: RunSpec) -> bool:
    """Return whether release 72bfd2d had no compiled engine for this run, and so ran it on autograd."""
    return run.task.model == "mlp" or run.optimizer.in_torch.method.step_rule.delegates


def device_kinds(device: str | Sequence[str]) -> list[str]:
    """Return the distinct kinds among one or more devices, such as ["cuda"] for cuda:0 and cuda:1."""
    devices = [device] if isinstance(device, str) else device
    return sorted({name.partition(":")[0] for name in devices})


def former_trial_config(spec: StudySpec) -> Json:
    """Return a study's config in the form that earlier releases hashed.

    They described an optimizer by its torch.optim class, if it has one, even where a compiled engine now runs it.
    """
    run = dataclasses.replace(spec.run, optimizer=spec.run.optimizer.in_torch)
    plain = without_defaults(dataclasses.replace(spec, run=run))
    run_config = plain.pop("run")
    config = {key: value for key, value in run_config.items() if key not in KEYS_FROM_SEARCH} | plain
    for section, left_out in (("task", ("train", "test")), ("search", EXTENT_KEYS)):
        config[section] = {key: value for key, value in config[section].items() if key not in left_out}
    config["optimizer"].pop("method_keys", None)
    if config["task"].get("missing") == "error":  # the default of 72bfd2d
        del config["task"]["missing"]
    return config


def file_hashes(run: RunSpec) -> dict[str, str]:
    """Hash the user's code as earlier releases did: the bytes of each module that the config names, and no others."""
    hashes = {}
    for dotted_path in run.outside_code:
        module = dotted_path
        while "." in module and not module.startswith("torch."):
            module = module.rpartition(".")[0]
            with contextlib.suppress(ImportError, ValueError, AttributeError, OSError):
                if origin := getattr(importlib.util.find_spec(module), "origin", None):
                    hashes[module] = hashlib.sha256(Path(origin).read_bytes()).hexdigest()[:16]
                    break
    return hashes


@dataclasses.dataclass(frozen=True)
class FormerStudies:
    """A look-up of the studies that earlier releases stored for the same config, data and code.

    This package cannot read a store, so it is given three functions that do. Each takes the name of a study.
    """

    spec: StudySpec
    definition: Mapping[str, Any]  # what the current release hashes into the study's key
    read_study_json: Callable[[str], Json | None]  # {} if the study has no study.json, None if there is no such study
    read_searched: Callable[[str], list[str] | None]  # the hyperparameters that its trials have, in their order
    read_predictor_hash: Callable[[str], str | None]  # of the predictor in its logged model

    def on_each_device(self, stored_names: Iterable[str]) -> Iterator["FormerStudies"]:
        """Yield this look-up, and a copy for each other spelling of the same kind of device in a stored study.

        Earlier releases hashed `device` as it was typed, so a study on "cuda:0" and one on "cuda:1" had different keys.
        """
        yield self
        run = self.spec.run
        if run.engine_kind.is_compiled:
            return
        seen = [(run.device, run.engine)]
        for name in sorted(stored_names):
            stored = (self.read_study_json(name) or {}).get("definition", {})
            device = stored.get("device", "cpu")
            device = device if isinstance(device, str) else tuple(device)
            engine = stored.get("engine", "auto")
            if (device, engine) in seen or device == run.device == "cpu":
                continue
            seen.append((device, engine))
            other_run = dataclasses.replace(run, device=device, engine=engine)
            if device_kinds(device) == device_kinds(run.device) and other_run.engine_kind == run.engine_kind:
                yield dataclasses.replace(self, spec=dataclasses.replace(self.spec, run=other_run))

    def key_with_device(self) -> str:
        """Return the key that release dc1156b gave this study, which hashed `device` and `engine` as typed."""
        typed = without_defaults(self.spec.run)
        hashed = {key: value for key, value in self.definition.items() if key not in _DEVICE_KEYS}
        return _key(self.spec.run, hashed | {key: typed[key] for key in _DEVICE_KEYS if key in typed})

    def names_with_library_code(self, stored_names: Iterable[str]) -> Iterator[str]:
        """Yield the stored studies that differ from this one only in that they also hashed some libraries.

        Release dc1156b mistook a library for the user's code if it was installed with `pip install --target`.
        """
        user_code = self.definition["code"]
        for name in sorted(stored_names, reverse=True):
            stored = (self.read_study_json(name) or {}).get("definition", {})
            stored_code = stored.get("code", {})
            further_modules = stored_code.keys() - user_code.keys()
            if not further_modules or not user_code.items() <= stored_code.items():
                continue
            is_same_otherwise = digest(stored | {"code": user_code}) == digest(self.definition)
            if is_same_otherwise and all(map(_is_importable, further_modules)):
                yield name

    def matching_names(self) -> list[str]:
        """Return the names under which releases 72bfd2d and d3cd7ff stored this study's trials."""
        run = self.spec.run
        engine_options: list[str] = [run.engine]
        if run.engine == "torch" and was_on_autograd(run):
            engine_options.append("auto")  # which meant autograd at the time
        return [name for option in engine_options for name in self._stored_names(option, run.engine_kind.name)]

    def engine_hint(self) -> str | None:
        """Return a message if this study is stored, but ran on autograd where a compiled engine would now run it."""
        run = self.spec.run
        if not (run.engine_kind.is_compiled and was_on_autograd(run)):
            return None
        names = self._stored_names("auto", "autograd")
        if not names:
            return None
        return f"Study {names[0]} ran on autograd, and engine=torch goes on with it. Starting a compiled one."

    def _stored_names(self, engine_option: Any, engine_name: str) -> list[str]:
        """Return the names under which releases 72bfd2d and d3cd7ff stored this study, for one choice of engine.

        `engine_option` is the value that the config key `engine` had, and `engine_name` is the engine that ran the
        study.

        Two keys are tried. Release d3cd7ff hashed the config together with its "particulars": anything unusual that the
        config's hash misses, such as the order of the search space. The bare key has no particulars, so a study under
        it counts only if it ran on the same engine and turns out to have the same particulars.
        """
        run = dataclasses.replace(self.spec.run, engine=engine_option)
        current = self.definition
        if "digits" in current:  # earlier releases rounded the trials of so narrow a range out of it
            return []
        former = former_trial_config(dataclasses.replace(self.spec, run=run))
        former |= {"data": current["data"], "code": file_hashes(run)}

        particulars = _unusual_orders(former["task"], current["searched"])
        if current.get("whole numbers"):
            particulars["whole numbers"] = current["whole numbers"]
        if "predictor" in current:
            particulars["predictor"] = current["predictor"]
        with_engine = dict(particulars)
        is_autograd = engine_name == "autograd"
        if is_autograd or was_on_autograd(run):
            with_engine["engine"] = {"name": engine_name, "revision": 6 if is_autograd else 1}

        names = [_key(run, former | {"particulars": with_engine})]
        bare_key = _key(run, former)
        bare_key_means_autograd = engine_option == "torch" or was_on_autograd(run)
        if is_autograd == bare_key_means_autograd and self._stored_particulars(bare_key) == particulars:
            names.append(bare_key)
        return [name for name in names if self._exists_with_same_code(name)]

    def _exists_with_same_code(self, name: str) -> bool:
        """Return whether the study exists and is not known to have run other code.

        A study that a later release has continued has the hashes of all of the user's code in its study.json.
        """
        study_json = self.read_study_json(name)
        code = self.definition["code"]
        return study_json is not None and study_json.get("code", code) == code

    def _stored_particulars(self, name: str) -> Json | None:
        """Return the particulars of a study whose key does not cover them, or None if there is no such study.

        Particulars are what affects a study's trials or its model, but not the hash of its config, such as an unusual
        order of the search space. Release 72bfd2d wrote none down, so they are inferred from what it did store.
        """
        study_json = self.read_study_json(name)
        if study_json is None:
            return None
        if "particulars" in study_json:
            return study_json["particulars"]
        current = self.definition
        if stored := study_json.get("definition"):
            task = stored["task"]
            searched = [param for param in stored["optimizer"]["space"] if param in current["searched"]]
        else:
            task = current["task"]
            searched = self.read_searched(name) or current["searched"]
        particulars = _unusual_orders(task, searched)
        if "predictor" in current:  # without a logged model, nothing in the study depends on the raw rows
            particulars["predictor"] = self.read_predictor_hash(name) or current["predictor"]
        return particulars


def _key(run: RunSpec, hashed: Json) -> str:
    return f"{slug(run.task.name)}-{slug(run.optimizer.name)}-{digest(hashed)[:12]}"


def _unusual_orders(task: Json, searched: list[str]) -> Json:
    """Return the order of the searched hyperparameters and that of the task's target configs, each only if unusual.

    Both orders affect which random numbers are drawn, but not the hash of a config. The usual order has the core
    hyperparameters first, and is otherwise alphabetical. A target config, or recipe, is a nested `_target_`.
    """
    orders: Json = {}
    core = [name for name in CORE_PARAMS if name in searched]
    usual_order = core + sorted(set(searched) - {*CORE_PARAMS, "l2"})
    actual_order = [name for name in searched if name != "l2"]
    if actual_order != usual_order:
        orders["order of the space"] = actual_order
    if any(names != sorted(names) for names in nested_key_orders(task)):
        orders["order of the recipes"] = list(nested_key_orders(task))
    return orders


def _is_importable(module: str) -> bool:
    """Return whether a module's top-level package can be found, without importing it."""
    return importlib.util.find_spec(module.partition(".")[0]) is not None

"""A user's file in --config-dir wins over ours of the same name. Hydra itself would look there last.

Only the choices are looked for there, so that a user's own train.yaml cannot replace a command's config.
"""

import argparse
import contextlib
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.plugins import Plugins
from hydra.plugins.search_path_plugin import SearchPathPlugin

from pipeline.config.composition import CONFIG_DIR

_CHOICES = ("task", "optimizer", "protocol", "search", "suite", "preset", "executor")
_FLAGS = ("--config-dir", "-cd")


@contextlib.contextmanager
def preferred(arguments: Sequence[str]) -> Iterator[list[str]]:
    """Gives the arguments without --config-dir, as the folder is put on Hydra's path here."""
    parser = argparse.ArgumentParser(add_help=False, exit_on_error=False)
    parser.add_argument(*_FLAGS, nargs="?")
    parser.add_argument("--cfg", "-c", "--config-name", "-cn", "--config-path", "-cp", nargs="?")
    folder = parser.parse_known_args(arguments)[0].config_dir
    if folder and Path(folder).is_dir():  # otherwise Hydra has the message
        _First.folder = Path(folder).resolve()
        for plugin in (_First, _Choices, _Folder):
            Plugins.instance().register(plugin)
        pairs = zip(["", *arguments], arguments, strict=False)
        arguments = [word for before, word in pairs if before not in _FLAGS and word.partition("=")[0] not in _FLAGS]
    try:
        yield list(arguments)
    finally:
        _First.folder = None
        _Choices.told.clear()


class _First(SearchPathPlugin):
    folder: ClassVar[Path | None] = None

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if self.folder:
            search_path.append("command-line", f"{_Folder.scheme()}://{self.folder}")
        if self.folder and self.folder != CONFIG_DIR.resolve():
            search_path.prepend("own choices", f"{_Choices.scheme()}://{self.folder}")


class _Folder(FileConfigSource):
    """To Hydra any folder is a group of configs, so one called `out` would hide the key of that name."""

    @staticmethod
    def scheme() -> str:
        return "folder"

    def is_group(self, config_path: str) -> bool:
        folder = Path(self.path, config_path)
        return not config_path or any(folder.glob("*.yaml")) or any(folder.glob("*/*.yaml"))


class _Choices(FileConfigSource):
    told: ClassVar[set[str]] = set()

    @staticmethod
    def scheme() -> str:
        return "choices"

    def is_group(self, config_path: str) -> bool:
        return not config_path

    def is_config(self, config_path: str) -> bool:
        return config_path.rpartition("/")[0] in _CHOICES and super().is_config(config_path)

    def list(self, config_path: str, results_filter: Any) -> list[str]:
        return []

    def load_config(self, config_path: str) -> Any:
        name = self._normalize_file_name(config_path)
        if (CONFIG_DIR / name).exists() and name not in self.told:
            self.told.add(name)
            print(f"Using your {Path(self.path, name)} in place of the built-in {name}.", file=sys.stderr)
        return super().load_config(config_path)

"""Hydra plugins that let a user's file in --config-dir win over a built-in file of the same name.

Hydra itself would look in that folder last. Only the files of config groups, such as task/ and optimizer/, get
priority, so that a user's unrelated train.yaml cannot replace a command's config.
"""

import argparse
import contextlib
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.plugins.search_path_plugin import SearchPathPlugin

from pipeline.config.composition import CONFIG_DIR

_CONFIG_GROUPS = ("task", "optimizer", "protocol", "search", "suite", "preset", "executor")
_FLAGS = ("--config-dir", "-cd")


@contextlib.contextmanager
def prefer_user_files(arguments: Sequence[str]) -> Iterator[list[str]]:
    """Put the folder that --config-dir names on Hydra's search path for the block, and yield the other arguments."""
    parser = argparse.ArgumentParser(add_help=False, exit_on_error=False)
    parser.add_argument(*_FLAGS, nargs="?")
    # Hydra's similar flags are declared so that none is mistaken for an abbreviation of --config-dir.
    parser.add_argument("--cfg", "-c", "--config-name", "-cn", "--config-path", "-cp", nargs="?")
    folder = parser.parse_known_args(arguments)[0].config_dir
    if folder and Path(folder).is_dir():  # otherwise the flag stays, and Hydra reports the missing folder
        _UserSearchPath.folder = Path(folder).resolve()
        for plugin in (_UserSearchPath, _PrioritySource, _FolderSource):
            Plugins.instance().register(plugin)
        arguments = _without_config_dir(arguments)
    try:
        yield list(arguments)
    finally:
        _UserSearchPath.folder = None
        _PrioritySource.announced.clear()


def has_user_folder() -> bool:
    """Return whether a user's folder is on the search path, inside a `prefer_user_files` block."""
    return _UserSearchPath.folder is not None


def config_dirs() -> list[str]:
    """Return the folders that the running command got with --config-dir."""
    sources = HydraConfig.get().runtime.config_sources
    return [source.path for source in sources if source.provider == "command-line"]


def _without_config_dir(arguments: Sequence[str]) -> list[str]:
    """Return the arguments without `--config-dir DIR` or `--config-dir=DIR`."""
    kept = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        if previous not in _FLAGS and argument.partition("=")[0] not in _FLAGS:
            kept.append(argument)
    return kept


class _UserSearchPath(SearchPathPlugin):
    """The plugin that adds the user's folder to the search path: first for its config groups, and last for the rest."""

    folder: ClassVar[Path | None] = None  # on the class, because Hydra makes the instances

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        """Add the folder, if one is set. Hydra calls this whenever it is initialized."""
        if self.folder:
            search_path.append("command-line", f"{_FolderSource.scheme()}://{self.folder}")
        if self.folder and self.folder != CONFIG_DIR.resolve():
            search_path.prepend("own choices", f"{_PrioritySource.scheme()}://{self.folder}")


class _FolderSource(FileConfigSource):
    """The user's folder as a whole, which is searched after conf/."""

    @staticmethod
    def scheme() -> str:
        return "folder"

    def is_group(self, config_path: str) -> bool:
        """Count a subfolder as a config group only if it holds YAML files.

        To Hydra any subfolder is a group, so one called `out` would hide the key of that name.
        """
        folder = Path(self.path, config_path)
        return not config_path or any(folder.glob("*.yaml")) or any(folder.glob("*/*.yaml"))


class _PrioritySource(FileConfigSource):
    """The files of the user's folder that lie in a built-in config group, which are searched before conf/."""

    announced: ClassVar[set[str]] = set()  # the replaced files that the user has been told about

    @staticmethod
    def scheme() -> str:
        return "choices"

    def is_group(self, config_path: str) -> bool:
        """Count only the root as a config group, and leave it to Hydra's other config sources to define the rest."""
        return not config_path

    def is_config(self, config_path: str) -> bool:
        """Return whether the user's folder has this file, and it belongs to a built-in config group."""
        return config_path.rpartition("/")[0] in _CONFIG_GROUPS and super().is_config(config_path)

    def list(self, config_path: str, results_filter: Any) -> list[str]:
        """List nothing, since `_FolderSource` lists the same files."""
        return []

    def load_config(self, config_path: str) -> Any:
        """Load the user's file, and say once on stderr if it replaces a built-in one."""
        name = self._normalize_file_name(config_path)
        if (CONFIG_DIR / name).exists() and name not in self.announced:
            self.announced.add(name)
            print(f"Using your {Path(self.path, name)} in place of the built-in {name}.", file=sys.stderr)
        return super().load_config(config_path)

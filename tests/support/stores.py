"""Stores as folders: those that the releases wrote, and what one holds."""

import json
import tarfile

from mlflow import MlflowClient

from tests.support.commands import ROOT


def unpack_release(release, folder):
    """Put the release's store into FOLDER/mlruns, and return what the release answered."""
    with tarfile.open(ROOT / f"tests/release/store_{release}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return json.loads((folder / "answers.json").read_bytes())


def client_of(store):
    return MlflowClient(f"sqlite:///{store / 'mlflow.db'}")


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

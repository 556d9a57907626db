"""The named data sets, and files that take the place of theirs."""

from pathlib import Path

from tasks.datasets.catalogue import CATALOGUE
from tasks.datasets.locate import Locator
from tasks.datasets.own_data import read_replacement_images
from tasks.options.data import DataOptions
from tasks.options.inapplicable_keys import reject_keys
from tasks.readers import images, libsvm
from tasks.readers.formats import checked_path
from tasks.readers.raw_data import RawData, RawSplit


def read_published(options: DataOptions, data_dir: str | None) -> RawData:
    published = CATALOGUE.get(options.data)
    is_libsvm = published is not None and published.width > 0
    if not (is_libsvm and (options.train or options.test)):
        reject_keys(options, ["encoding"], f"to {options.data} data")

    def replacement(name: str) -> RawSplit:
        path = checked_path(name)
        return libsvm.read_libsvm(path, options.encoding) if is_libsvm else read_replacement_images(path)

    train = replacement(options.train) if options.train else None
    test = replacement(options.test) if options.test else None
    if published is None:
        own_train, own_test = images.read_digits()
        train = train or own_train
        test = test or own_test
        title = "digits"
        notes = []
    else:
        locator = Locator(published, data_dir)
        train = train or _read_own(options.data, locator.train())
        if test is None and (paths := locator.test()):
            test = _read_own(options.data, paths)
        if is_libsvm:
            train, *rest = libsvm.align([train, test] if test else [train], published.width)
            test = rest[0] if rest else None
        title = published.title
        notes = locator.notes

    for role, name in (("training", options.train), ("test", options.test)):
        if name:
            notes.append(f"The {role} rows are read from {name}, in place of the task's own.")
    return RawData(_source(title, options, test), train, test, tuple(notes), 255.0 if published else 16.0)


def _read_own(data: str, paths: list[Path]) -> RawSplit:
    if data == "cifar10":
        return images.read_cifar(*paths)
    return images.read_idx(*paths) if data in ("mnist", "fashion") else libsvm.read_libsvm(paths[0])


def _source(title: str, options: DataOptions, test: RawSplit | None) -> str:
    if not (options.train or options.test):
        return title
    train = Path(options.train).name if options.train else f"{title}'s training set"
    if test is None:
        return train
    return f"{train}, tested on {Path(options.test).name if options.test else f'the test set of {title}'}"

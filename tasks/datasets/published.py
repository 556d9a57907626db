"""Reading of the named data sets, in which a user's files may replace the training or the test rows."""

from pathlib import Path

from tasks.datasets.catalogue import CATALOGUE
from tasks.datasets.locate import FileLocator
from tasks.datasets.user_data import read_replacement_images
from tasks.options.data import DataOptions
from tasks.options.inapplicable_keys import reject_keys
from tasks.readers import images, libsvm
from tasks.readers.formats import checked_path
from tasks.readers.raw_data import RawData, RawSplit


def read_published(options: DataOptions, data_dir: str | None) -> RawData:
    """Return the rows of the data set that `task.data` names. `task.train` and `task.test` replace its splits."""
    published = CATALOGUE.get(options.data)  # None for the digits, which come with scikit-learn
    is_libsvm = published is not None and published.is_libsvm
    reads_user_text = is_libsvm and (options.train or options.test)
    if not reads_user_text:
        reject_keys(options, ["encoding"], f"to {options.data} data")

    def read_replacement(name: str) -> RawSplit:
        path = checked_path(name)
        return libsvm.read_libsvm(path, options.encoding) if is_libsvm else read_replacement_images(path)

    train = read_replacement(options.train) if options.train else None
    test = read_replacement(options.test) if options.test else None
    if published is None:
        digits_train, digits_test = images.read_digits()
        train = train or digits_train
        test = test or digits_test
        title = "digits"
        notes = []
    else:
        locator = FileLocator(published, data_dir)
        if train is None:
            train = _read_published_files(options.data, locator.training_paths())
        if test is None and (test_paths := locator.test_paths()):
            test = _read_published_files(options.data, test_paths)
        if is_libsvm and test is not None:
            train, test = libsvm.align_columns([train, test], published.width)
        elif is_libsvm:
            (train,) = libsvm.align_columns([train], published.width)
        title = published.title
        notes = locator.notes

    for role, name in (("training", options.train), ("test", options.test)):
        if name:
            notes.append(f"The {role} rows are read from {name}, in place of the task's own.")
    return RawData(
        source=_describe_source(title, options, has_test=test is not None),
        train=train,
        test=test,
        notes=tuple(notes),
        pixel_max=255.0 if published else 16.0,
    )


def _read_published_files(dataset_name: str, paths: list[Path]) -> RawSplit:
    """Return one split of a data set in the catalogue, read from its files in that data set's format."""
    if dataset_name == "cifar10":
        return images.read_cifar(*paths)
    if dataset_name in ("mnist", "fashion"):
        return images.read_idx(*paths)
    return libsvm.read_libsvm(paths[0])


def _describe_source(title: str, options: DataOptions, has_test: bool) -> str:
    """Return what reports call the data: its title, or the names of the user's files that replace its splits."""
    if not (options.train or options.test):
        return title
    train_name = Path(options.train).name if options.train else f"{title}'s training set"
    if not has_test:
        return train_name
    test_name = Path(options.test).name if options.test else f"the test set of {title}"
    return f"{train_name}, tested on {test_name}"

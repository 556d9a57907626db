"""Short ways for tests to load a `Dataset` and to look at it. Keyword arguments are keys of the task."""

from tasks.load import from_arrays, load
from tasks.spec import TaskSpec


def named(data, folder=None, **keys):
    """Load the data set that `task.data` names, looking for its files in `folder` first."""
    return load(TaskSpec(name="test", data=data, **keys), folder and str(folder)).data


def file(path, **keys):
    """Load a user's file. All its rows are for training, unless the test asks for a hold-out."""
    if "test" not in keys:
        keys.setdefault("holdout", 0)
    return named("file", train=str(path), **keys)


def arrays(*parts, **keys):
    """Load X and y, and optionally X_test and y_test, as the Python API does."""
    return from_arrays(TaskSpec(name="test", data="arrays", **keys), *parts).data


def dense(split):
    """Return the sparse features of a split as nested lists."""
    return split.features.toarray().tolist()


def told(dataset):
    """Return all that the user is told about the data set, as one text."""
    return "\n".join(dataset.notes)

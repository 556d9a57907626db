from tasks.load import from_arrays, load
from tasks.spec import TaskSpec


def named(data, folder=None, **keys):
    return load(TaskSpec(name="test", data=data, **keys), folder and str(folder)).data


def file(path, **keys):
    """All the rows of a file, unless a test asks for a hold-out."""
    return named("file", train=str(path), **({} if "test" in keys else {"holdout": 0}) | keys)


def arrays(*parts, **keys):
    return from_arrays(TaskSpec(name="test", data="arrays", **keys), *parts).data


def dense(split):
    return split.features.toarray().tolist()


def told(dataset):
    return "\n".join(dataset.notes)

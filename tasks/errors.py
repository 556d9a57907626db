"""The errors that users are meant to see."""


class InputError(ValueError):
    """Bad input or set-up. The message is short and says what is wrong and what to change.

    Examples:
        >>> from pipeline import api
        >>> try:
        ...     api.tune([[0], [1]], [1, 1])
        ... except api.InputError as error:
        ...     print(error)
        X has only the label 1. Give two classes.
    """


class CodeFailed(InputError):
    """An error in a user's code, which is its `__cause__`. Other hyperparameters might not raise it."""


class MissingData(InputError):
    """A named data set that is not on this machine, and could not be fetched."""


class KeysNeeded(InputError):
    """A file that cannot be read as it is. `keys` holds the task's keys and values that get past this fault."""

    def __init__(self, message: str, **keys: object) -> None:
        super().__init__(message)
        self.keys = keys

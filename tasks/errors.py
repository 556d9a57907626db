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
    """A user's code raised the error that is its cause. With other settings it might not."""


class MissingData(InputError):
    """A named data set is not on this machine, and could not be fetched."""


class KeysNeeded(InputError):
    """A file cannot be read as it is. `keys` are keys of the task with which reading gets past this fault."""

    def __init__(self, message: str, **keys: object) -> None:
        super().__init__(message)
        self.keys = keys

"""The errors that users are meant to see."""


class InputError(ValueError):
    """Bad input or set-up. The message is short and names the cause and the cure."""


class MissingData(InputError):
    """A named data set is not on this machine, and could not be fetched."""

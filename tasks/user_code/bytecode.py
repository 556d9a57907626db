"""What code does, apart from its comments and its layout."""

from types import CodeType


def essence(code: CodeType) -> str:
    """It holds for one version of Python."""
    constants = [_constant(value) for value in code.co_consts]
    return repr((code.co_code, code.co_exceptiontable, code.co_names, code.co_varnames, constants))


def _constant(value: object) -> str:
    if isinstance(value, frozenset):  # its order differs from process to process
        return repr(sorted(map(repr, value)))
    return essence(value) if isinstance(value, CodeType) else repr(value)

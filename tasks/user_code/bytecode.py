"""A description of what code does, apart from its comments and its layout."""

from types import CodeType


def describe_bytecode(code: CodeType) -> str:
    """Return a text of the code's bytecode, names and constants, for hashing. It depends on Python's version."""
    constants = [_describe_constant(value) for value in code.co_consts]
    return repr((code.co_code, code.co_exceptiontable, code.co_names, code.co_varnames, constants))


def _describe_constant(value: object) -> str:
    """Return a text for one constant of a code object, which is the same in every process."""
    if isinstance(value, frozenset):  # its order differs from process to process
        return repr(sorted(map(repr, value)))
    return describe_bytecode(value) if isinstance(value, CodeType) else repr(value)

"""Support for passing parts, such as a loss or a step rule, as arguments of kernels.

Each part's class gets a Numba type of its own, so a kernel is compiled for each part that it is given. The part's
methods are inlined, and its boolean flags are constants.
"""

import functools
import inspect
from pathlib import Path
from typing import Any

from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    overload_method,
    register_model,
    typeof_impl,
    unbox,
)

from pipeline.engines.simd.caching import hash_of
from pipeline.engines.simd.compiling import OVERLOAD_OPTIONS
from tasks.parts import Part

_PARTS: dict[str, type[Part]] = {}  # by the name of their type


class PartType(types.Opaque):
    """The Numba type of one class of part.

    It holds only a name, because the disk cache pickles it, and another process may not have the class.
    """


register_model(PartType)(models.OpaqueModel)


@typeof_impl.register(Part)
def _typeof(part: Any, _context: Any) -> PartType:
    """Tell Numba the type of a part that is passed to a kernel.

    A part is an object such as a loss or a step rule, and each class of part has a Numba type of its own.
    """
    return _type_of_class(part.__class__)


@functools.cache
def _type_of_class(part_class: type[Part]) -> PartType:
    """Return the Numba type of a part's class, and register its methods with Numba.

    The type's name has a hash of the class's file, so an edit there compiles the kernels again.

    A part is an object such as a loss or a step rule, and each class of part has a Numba type of its own.
    """
    name = f"{part_class.__name__}_{hash_of([Path(inspect.getfile(part_class))])[:8]}"
    _PARTS[name] = part_class
    for method, function in inspect.getmembers(part_class, inspect.isfunction):
        # Numba keeps one signature for each name, and two parts' methods of one name may differ in theirs.
        overload_method(PartType, f"{name}.{method}", **OVERLOAD_OPTIONS)(_overload_for(function))
    return PartType(name)


def _overload_for(function: Any) -> Any:
    """Return a Numba overload that has the signature of `function`, and chooses it for all argument types."""
    return functools.wraps(function)(lambda *_: function)


@infer_getattr
class _PartAttributes(AttributeTemplate):
    """The typing of a part's attributes in a kernel. Only methods and boolean flags are available."""

    key = PartType

    def generic_resolve(self, part: PartType, attribute: str) -> Any:  # type: ignore[override]
        """Return the Numba type of a part's attribute, or None if kernels cannot use it.

        A part is an object such as a loss or a step rule, and each class of part has a Numba type of its own.
        """
        member = getattr(_PARTS[part.name], attribute, None)
        if inspect.isfunction(member):
            return self.context.resolve_getattr(part, f"{part.name}.{attribute}")
        return types.boolean if isinstance(member, bool) else None


@lower_getattr_generic(PartType)
def _lower_flag(context: Any, _builder: Any, part: PartType, _value: Any, attribute: str) -> Any:
    """Compile the reading of a part's boolean flag to a constant.

    A part is an object such as a loss or a step rule, and each class of part has a Numba type of its own.
    """
    return context.get_constant(types.boolean, getattr(_PARTS[part.name], attribute))


@unbox(PartType)
def _unbox(_type: PartType, _object: Any, unboxing: Any) -> NativeValue:
    """Pass a part into a kernel as a dummy value, since its type says everything about it.

    A part is an object such as a loss or a step rule, and each class of part has a Numba type of its own.
    """
    return NativeValue(unboxing.context.get_dummy_value())

"""Parts as arguments of kernels.

A part's class is its type, so a kernel is compiled for each part that it is given. The part's methods are inlined,
and its flags are constants.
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
    """It holds only a name, because the disk cache pickles it, and another process may not have the part."""


register_model(PartType)(models.OpaqueModel)


@typeof_impl.register(Part)
def _typeof(part: Any, _context: Any) -> PartType:
    return _type_of_class(part.__class__)


@functools.cache
def _type_of_class(kind: type[Part]) -> PartType:
    name = f"{kind.__name__}_{hash_of([Path(inspect.getfile(kind))])[:8]}"
    _PARTS[name] = kind
    for method, function in inspect.getmembers(kind, inspect.isfunction):
        # Numba keeps one signature for each name, and two parts' methods of one name may differ in theirs.
        overload_method(PartType, f"{name}.{method}", **OVERLOAD_OPTIONS)(_always(function))
    return PartType(name)


def _always(function: Any) -> Any:
    return functools.wraps(function)(lambda *_: function)


@infer_getattr
class _Members(AttributeTemplate):
    key = PartType

    def generic_resolve(self, part: PartType, attribute: str) -> Any:  # type: ignore[override]
        member = getattr(_PARTS[part.name], attribute, None)
        if inspect.isfunction(member):
            return self.context.resolve_getattr(part, f"{part.name}.{attribute}")
        return types.boolean if isinstance(member, bool) else None


@lower_getattr_generic(PartType)
def _flag(context: Any, _builder: Any, part: PartType, _value: Any, attribute: str) -> Any:
    return context.get_constant(types.boolean, getattr(_PARTS[part.name], attribute))


@unbox(PartType)
def _unbox(_type: PartType, _object: Any, unboxing: Any) -> NativeValue:
    return NativeValue(unboxing.context.get_dummy_value())

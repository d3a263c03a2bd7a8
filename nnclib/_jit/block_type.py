"""What a block is to Numba: its type, its way into compiled code, and its fields there.

The value is the address of the block's slots, with a counted reference to the Python object
that owns them. Kernels leave that reference null, as their caller holds the block. In a user's
code it keeps the block alive for any container, generator or array slice that outlasts the call.
"""

from contextlib import nullcontext
from typing import Any, get_args

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    NativeValue,
    lower_cast,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)

from nnclib._jit.kernel import SCALARS, Kernel

# An ndarray starts with the object header, then its data pointer, its rank and its shape pointer.
_DATA_WORD = object.__basicsize__ // 8
_SHAPE_WORD = _DATA_WORD + 2
_SLOTS, _OWNER = range(2)


class BlockType(types.Type):
    """The type of one class of block."""

    def __init__(self, cls: Any) -> None:
        self.cls = cls
        super().__init__(f"{cls.__module__}.{cls.__qualname__}")

    @property
    def n_slots(self) -> int:
        return len(self.cls._fields) + len(self.cls._separate)

    def field(self, name: str) -> tuple[int, Any]:
        slot, hint = self.cls._fields[name]
        if element := self.cls._elements.get(hint):
            return slot, types.Array(numba.from_dtype(np.dtype(element)), 1, "C")
        return slot, SCALARS.get(hint) or (*get_args(hint), hint)[0]._numba_type_

    def can_convert_to(self, context: Any, other: Any) -> Any:
        is_parent = isinstance(other, BlockType) and issubclass(self.cls, other.cls)
        return Conversion.safe if is_parent else None


@register_model(BlockType)
class _BlockModel(models.StructModel):
    def __init__(self, manager: Any, kind: BlockType) -> None:
        members = [("slots", types.voidptr), ("owner", types.MemInfoPointer(types.voidptr))]
        super().__init__(manager, kind, members)


@lower_cast(BlockType, BlockType)
def _as_parent(context: Any, builder: Any, given: Any, wanted: Any, block: Any) -> Any:
    return block


@infer_getattr
class _BlockAttributes(AttributeTemplate):
    key = BlockType

    def generic_resolve(self, block: BlockType, name: str) -> Any:
        if name in block.cls._fields:
            return block.field(name)[1]
        method = Kernel.behind(getattr(block.cls, name, None))
        return method and types.BoundFunction(method.template, block)


@unbox(BlockType)
def _unbox(kind: BlockType, obj: Any, c: Any) -> Any:
    builder, api, is_users = c.builder, c.pyapi, c.context.enable_nrt
    block = cgutils.create_struct_proxy(kind)(c.context, builder)
    if is_users and hasattr(kind.cls, "_catch_up"):  # a kernel's converter has done this
        api.decref(api.call_method(obj, "_catch_up"))
    with builder.if_then(builder.not_(api.c_api_error())) if is_users else nullcontext():
        address = api.object_getattr_string(obj, "_address")  # a subclass may have skipped __init__
        with builder.if_then(cgutils.is_not_null(builder, address), likely=True):
            block.slots = api.long_as_voidptr(address)
            api.decref(address)
            if is_users:
                block.owner = api.nrt_meminfo_new_from_pyobject(block.slots, obj)
    return NativeValue(block._getvalue(), is_error=cgutils.is_null(builder, block.slots))


def load_method(builder: Any, block: Any, slot: int, kind: Any) -> Any:
    """The address of a separate kernel, which its block carries."""
    return _load_constant(builder, builder.extract_value(block, _SLOTS), slot, kind)


def _word(builder: Any, base: Any, index: int, kind: Any) -> Any:
    words = builder.bitcast(base, ir.IntType(64).as_pointer())
    return builder.bitcast(builder.gep(words, [ir.IntType(64)(index)]), kind.as_pointer())


def _load_constant(builder: Any, base: Any, index: int, kind: Any, words: int = 0) -> Any:
    """Load what no kernel changes: a number, or a pointer to at least so many ``words``.

    LLVM is told both facts, so that it may move the load out of any loop.
    """
    value, note = builder.load(_word(builder, base, index, kind)), builder.module.add_metadata
    value.set_metadata("invariant.load", note([]))
    if words:
        value.set_metadata("dereferenceable", note([ir.IntType(64)(8 * words)]))
        value.set_metadata("align", note([ir.IntType(64)(8)]))
    return value


def _describe_arguments(context: Any, builder: Any) -> None:
    """Tell LLVM that the slots of a kernel's arguments can always be read."""
    if context.enable_nrt or hasattr(builder.function, "is_described"):
        return
    builder.function.is_described = True
    kinds, arguments = (
        context.fndesc.argtypes,
        iter(context.call_conv.get_arguments(builder.function)),
    )
    for kind in kinds:
        parts = [next(arguments) for _ in context.get_arg_packer([kind]).argument_types]
        if isinstance(kind, BlockType):
            parts[0].attributes.dereferenceable = 8 * kind.n_slots
            parts[0].attributes.align = 8


@lower_getattr_generic(BlockType)
def _get_field(context: Any, builder: Any, block: BlockType, given: Any, name: str) -> Any:
    slot, kind = block.field(name)
    base, owner = (builder.extract_value(given, part) for part in (_SLOTS, _OWNER))
    _describe_arguments(context, builder)
    if kind in SCALARS.values():
        stored = types.int64 if kind == types.boolean else kind
        value = builder.load(_word(builder, base, slot, context.get_value_type(stored)))
        return context.cast(builder, value, stored, kind)
    if context.enable_nrt:
        context.nrt.incref(builder, block, given)  # for the part that is returned
    if isinstance(kind, BlockType):
        may_be_none = get_args(block.cls._fields[name][1])
        part = _load_constant(builder, base, slot, base.type, 0 if may_be_none else kind.n_slots)
        return builder.insert_value(given, part, _SLOTS)
    target = _load_constant(builder, base, slot, base.type, _SHAPE_WORD + 1)
    element = context.get_data_type(kind.dtype)
    shape = _load_constant(builder, target, _SHAPE_WORD, base.type, 1)
    width = context.get_constant(types.intp, context.get_abi_sizeof(element))
    array = context.make_array(kind)(context, builder)
    context.populate_array(
        array,
        data=_load_constant(builder, target, _DATA_WORD, element.as_pointer()),
        shape=[_load_constant(builder, shape, 0, width.type)],
        strides=[width],
        itemsize=width,
        meminfo=owner if context.enable_nrt else None,
        parent=target,
    )
    return array._getvalue()


@lower_setattr_generic(BlockType)
def _set_field(context: Any, builder: Any, sig: Any, args: Any, name: str) -> None:
    slot, kind = sig.args[0].field(name)
    if kind not in SCALARS.values():
        raise TypeError(f"compiled code can fill the array {name} but not replace it")
    stored = types.int64 if kind == types.boolean else kind
    value = context.cast(builder, args[1], sig.args[1], stored)
    builder.store(value, _word(builder, builder.extract_value(args[0], _SLOTS), slot, value.type))

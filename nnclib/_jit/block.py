"""Objects that Python and compiled code share.

A block is a row of 8-byte slots, one for each annotated field: a number, the address of a
NumPy array, or that of another block. Compiled code receives one pointer, so passing a block
costs nothing however many arrays it holds, and, unlike a ``jitclass``, its methods are cached.
"""

import copy
import inspect
import mmap
from array import array as words
from typing import Any, ClassVar, NoReturn, Self, get_args

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    NativeValue,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)
from numpy.typing import NDArray

from nnclib._checks import Floats, Ints
from nnclib._jit.kernel import ELEMENTS, SCALARS, Kernel

# Unsigned indices spare the hottest loops Numba's test for a negative index.
Offsets = NDArray[np.uint32]
_ELEMENTS = {**ELEMENTS, Offsets: np.uint32}

# An ndarray starts with the object header, then its data pointer, its rank and its shape pointer.
_DATA_WORD = object.__basicsize__ // 8
_SHAPE_WORD = _DATA_WORD + 2


class Block:
    """A set of arrays and numbers with ``@kernel`` methods, usable from Python and ``@njit``.

    Build a block in Python and pass it to compiled code, which may call its kernels and read
    its fields. From Python, fields cannot be replaced and index arrays cannot be written to,
    so no misuse can send a kernel out of range. One block serves one thread at a time.
    """

    _numba_type_: ClassVar[Any]
    _fields: ClassVar[dict[str, tuple[int, Any]]] = {}
    _separate: ClassVar[list[Kernel]] = []
    _slots: "words[int]"
    _float_slots: Any
    _address: int

    def __init_subclass__(cls) -> None:
        hints = {name: hint for name, (_, hint) in cls._fields.items()}
        hints |= inspect.get_annotations(cls)
        cls._fields = {name: (slot, hint) for slot, (name, hint) in enumerate(hints.items())}
        members = [each for each in vars(cls).values() if isinstance(each, Kernel)]
        cls._separate = cls._separate + [each for each in members if each.linkage == "separate"]
        cls._numba_type_ = _BlockType(cls)
        for name, (slot, hint) in cls._fields.items():
            if hint in SCALARS:
                setattr(cls, name, _scalar_property(slot, hint))

    def _bind(self, **fields: Any) -> None:
        """Set fields. The caller vouches for each array's type, contiguity and contents."""
        state, known = self.__dict__, self._fields
        if "_slots" not in state:
            state["_slots"] = slots = words("q", bytes(8 * len(known)))
            for each in self._separate:
                slots.append(each.address)
            state["_float_slots"] = memoryview(slots).cast("B").cast("d")
            state["_address"] = slots.buffer_info()[0]
        slots = state["_slots"]
        for name, value in fields.items():
            slot, hint = known[name]
            if hint is float:
                state["_float_slots"][slot] = value
            elif hint is int or hint is bool:
                slots[slot] = int(value)
            elif type(value) is np.ndarray:
                if hint is not Floats:
                    value.setflags(write=False)
                state[name], slots[slot] = value, id(value)
            else:
                state[name], slots[slot] = value, 0 if value is None else value._address

    @classmethod
    def _load_address(cls, builder: Any, base: Any, method: Kernel, kind: Any) -> Any:
        return _load_constant(builder, base, len(cls._fields) + cls._separate.index(method), kind)

    def _refuse(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"{type(self).__name__}.{name} cannot be set from Python")

    locals()["__setattr__"] = _refuse  # hidden from type checkers: kernels do assign fields

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        self._bind(**fields)

    def __copy__(self) -> Self:
        return copy.deepcopy(self)  # shared arrays would fall out of step with copied counts


def _scalar_property(slot: int, hint: type) -> property:
    if hint is float:
        return property(lambda self: self._float_slots[slot])
    if hint is int:
        return property(lambda self: self._slots[slot])
    return property(lambda self: bool(self._slots[slot]))


def reserve(size: int) -> tuple[Ints, Floats]:
    """Room for the indices and values of a sparse matrix, of which little may ever be used.

    NumPy would back large arrays with huge pages, each cleared in full when first touched.
    """
    if size < 1 << 19:
        return np.empty(size, np.int64), np.empty(size)
    memory = mmap.mmap(-1, 16 * size, access=mmap.ACCESS_COPY)
    return np.frombuffer(memory, np.int64, size), np.frombuffer(memory, np.float64, size, 8 * size)


class _BlockType(types.Type):
    def __init__(self, cls: type[Block]) -> None:
        self.cls = cls
        super().__init__(f"{cls.__module__}.{cls.__qualname__}")

    def field(self, name: str) -> tuple[int, Any]:
        slot, hint = self.cls._fields[name]
        if hint in _ELEMENTS:
            return slot, types.Array(numba.from_dtype(np.dtype(_ELEMENTS[hint])), 1, "C")
        return slot, SCALARS.get(hint) or (*get_args(hint), hint)[0]._numba_type_


register_model(_BlockType)(models.OpaqueModel)


@infer_getattr
class _BlockAttributes(AttributeTemplate):
    key = _BlockType

    def generic_resolve(self, block: _BlockType, name: str) -> Any:
        if name in block.cls._fields:
            return block.field(name)[1]
        method = getattr(block.cls, name, None)
        return types.BoundFunction(method.template, block) if isinstance(method, Kernel) else None


@unbox(_BlockType)
def _unbox(_: _BlockType, obj: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(obj, "_address")
    failed = c.builder.icmp_unsigned("==", address, address.type(None))
    pointer = c.pyapi.long_as_voidptr(address)
    c.pyapi.decref(address)
    return NativeValue(pointer, is_error=failed)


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
        if isinstance(kind, _BlockType):
            parts[0].attributes.dereferenceable = 8 * len(kind.cls._fields)
            parts[0].attributes.align = 8


@lower_getattr_generic(_BlockType)
def _get_field(context: Any, builder: Any, block: _BlockType, base: Any, name: str) -> Any:
    slot, kind = block.field(name)
    _describe_arguments(context, builder)
    if kind in SCALARS.values():
        stored = types.int64 if kind == types.boolean else kind
        value = builder.load(_word(builder, base, slot, context.get_value_type(stored)))
        return context.cast(builder, value, stored, kind)
    if isinstance(kind, _BlockType):
        may_be_none = get_args(block.cls._fields[name][1])
        return _load_constant(
            builder, base, slot, base.type, 0 if may_be_none else len(kind.cls._fields)
        )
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
        meminfo=None,
        parent=target,
    )
    return array._getvalue()


@lower_setattr_generic(_BlockType)
def _set_field(context: Any, builder: Any, sig: Any, args: Any, name: str) -> None:
    slot, kind = sig.args[0].field(name)
    if kind not in SCALARS.values():
        raise TypeError(f"compiled code can fill the array {name} but not replace it")
    stored = types.int64 if kind == types.boolean else kind
    value = context.cast(builder, args[1], sig.args[1], stored)
    builder.store(value, _word(builder, args[0], slot, value.type))

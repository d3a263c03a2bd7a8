"""Objects that Python and compiled code share.

A block is a row of 8-byte slots, one for each annotated field: a number, the address of a
NumPy array, or that of another block. Compiled code receives a pointer to the row, so passing a
block costs nothing however many arrays it holds, and, unlike a ``jitclass``, its methods are
cached. A subclass appends its slots to those of its parent, and so can stand in for it.
"""

import copy
import inspect
import mmap
from array import array as words
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, NoReturn, Self, cast

import numpy as np

from nnclib._checks import Floats, Ints
from nnclib._jit.arguments import ELEMENTS, SCALARS
from nnclib._jit.block_type import BlockType, load_method
from nnclib._jit.kernel import Kernel

# Python may write to a field of ``Floats``, but to no other array.
FixedFloats = Annotated[Floats, "fixed"]


class Block:
    """A set of arrays and numbers with ``@kernel`` methods, usable from Python and ``@njit``.

    Build a block in Python and pass it to compiled code, which may call its kernels and read
    its fields. From Python, fields cannot be replaced or deleted and index arrays cannot be
    written to. A user's subclass may add attributes and methods, which only Python sees. One
    block serves one thread at a time.
    """

    _elements: ClassVar[dict[Any, Any]] = {**ELEMENTS, FixedFloats: np.float64}
    _numba_type_: ClassVar[Any]
    _fields: ClassVar[dict[str, tuple[int, Any]]] = {}
    _has_floats: ClassVar[bool]
    _blank: ClassVar["words[int]"]
    _separate: ClassVar[dict[Kernel, int]] = {}
    _is_open: ClassVar[bool] = False  # a user's subclass, which takes attributes of its own
    _freezes_parts: ClassVar[bool] = False
    _is_exposed = False  # Python may have written to it, and `_catch_up` must run before a kernel
    _slots: "words[int]"
    _float_slots: Any
    _address: int
    _held: list[Any]  # NumPy will not resize an array that has a second reference
    _bind: Callable[..., None]
    """Set fields, by keyword. The caller vouches for each array's type, contiguity and contents."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        layouts = [each._fields for each in cls.__bases__ if issubclass(each, Block)]
        if any(each is not cls._fields for each in layouts):
            raise TypeError(f"{cls.__name__} cannot be two kinds of block at once")
        cls._is_open = not cls.__module__.startswith("nnclib.")
        if cls._is_open:
            return
        # The matrices and vectors within a network block are derived data, there to be read.
        cls._freezes_parts = cls.__module__.startswith("nnclib.network.")
        cls._fields, cls._separate = dict(cls._fields), dict(cls._separate)
        for name, hint in inspect.get_annotations(cls).items():
            cls._fields[name] = (slot := len(cls._fields) + len(cls._separate)), hint
            if hint in SCALARS and name not in vars(cls):
                setattr(cls, name, _scalar_property(slot, hint))
        for each in filter(None, map(Kernel.behind, vars(cls).values())):
            each.owner = cls
            if each.linkage == "separate":
                cls._separate[each] = len(cls._fields) + len(cls._separate)
        cls._bind = _binder(cls)
        cls._has_floats = any(hint is float for _, hint in cls._fields.values())
        cls._blank = words("q", bytes(8 * (len(cls._fields) + len(cls._separate))))
        cls._numba_type_ = BlockType(cls)

    def _make_slots(self) -> "words[int]":
        state, slots = self.__dict__, self._blank[:]
        for method, slot in self._separate.items():
            slots[slot] = method.address
        if self._has_floats:
            state["_float_slots"] = memoryview(slots).cast("B").cast("d")
        state["_slots"], state["_address"] = slots, slots.buffer_info()[0]
        state["_held"] = [None] * len(slots)
        return slots

    @classmethod
    def _public_floats(cls) -> list[str]:
        """The arrays that a user may write to."""
        return [
            name for name, (_, hint) in cls._fields.items() if hint is Floats and name[0] != "_"
        ]

    @classmethod
    def _load_address(cls, builder: Any, block: Any, method: Kernel, kind: Any) -> Any:
        return load_method(builder, block, cls._separate[method], kind)

    def _is_users(self, name: str) -> bool:
        return self._is_open and name not in self._fields and name not in _MACHINERY

    def _set(self, name: str, value: Any) -> None:
        if not self._is_users(name):
            self._refuse(name, "set")
        object.__setattr__(self, name, value)

    locals()["__setattr__"] = _set  # hidden from type checkers: kernels do assign fields

    def __delattr__(self, name: str) -> None:
        if not self._is_users(name):
            self._refuse(name, "deleted")
        object.__delattr__(self, name)

    def _refuse(self, name: str, action: str) -> NoReturn:
        raise AttributeError(f"{type(self).__name__}.{name} cannot be {action} from Python")

    def __getstate__(self) -> dict[str, Any]:
        extras = {name: value for name, value in vars(self).items() if self._is_users(name)}
        return extras | {name: getattr(self, name) for name in self._fields}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            if name not in self._fields:
                self.__dict__[name] = value
            elif isinstance(value, np.ndarray) and value.base is not None:
                # A pickle may lend the original's memory, or that of a read-only file.
                self._bind(**{name: np.array(value)})
            else:
                self._bind(**{name: value})

    def __copy__(self) -> Self:
        return copy.deepcopy(self)  # shared arrays would fall out of step with copied counts


_MACHINERY = {*inspect.get_annotations(Block), "_is_exposed", "__class__", "__dict__"}


def _binder(cls: type[Block]) -> Callable[..., None]:
    """A class's ``_bind``. A solve sets a thousand fields, so its source is written out."""
    lines = [
        f"def _bind(self, {''.join(f'{name}=_KEPT, ' for name in cls._fields)}):",
        "_state = self.__dict__",
        "_slots = _state['_slots'] if '_slots' in _state else self._make_slots()",
        "_held = _state['_held']",
    ]
    for name, (slot, hint) in cls._fields.items():
        steps = [f"_state['{name}'] = _held[{slot}] = {name}"]
        if hint is float:
            steps = [f"_state['_float_slots'][{slot}] = {name}"]
        elif hint in SCALARS:
            steps = [f"_slots[{slot}] = int({name})"]
        elif hint in cls._elements:
            steps += [f"_slots[{slot}] = id({name})"]
            steps += [f"{name}.setflags(False)"] * (hint is not Floats)
        else:
            steps += [f"_slots[{slot}] = 0 if {name} is None else {name}._address"]
            if cls._freezes_parts and "value" in getattr(hint, "_fields", ()):
                steps += [f"{name}.__dict__['value'].setflags(False)"]
        lines.append(f"if {name} is not _KEPT: {'; '.join(steps)}")
    exec("\n    ".join(lines), scope := {"_KEPT": object()})
    return cast(Any, scope["_bind"])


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
    try:
        memory = mmap.mmap(-1, 16 * size, access=mmap.ACCESS_COPY)
    except (OSError, OverflowError):
        message = f"there is not enough memory: {16e-6 * size:,.0f} MB more could not be had"
        raise MemoryError(message) from None
    return np.frombuffer(memory, np.int64, size), np.frombuffer(memory, np.float64, size, 8 * size)

"""The one decorator through which every kernel is typed, compiled, cached and called.

A kernel has one signature, read from its annotations, so it compiles once. It allocates
nothing, counts no references and releases the GIL. Python calls have their arguments checked
and converted; calls from ``@njit`` code go straight to the compiled function.
"""

import builtins
import functools
import logging
import time
import typing
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Annotated, Any, ClassVar, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import TypingError
from numba.core.typing.templates import AbstractTemplate, signature
from numba.extending import lower_builtin, register_jitable

from nnclib._checks import Flags, Floats, Ints
from nnclib._jit.arguments import ELEMENTS, checking, unwrap
from nnclib._jit.cache import KernelCache
from nnclib._jit.indexing import ForwardIndexing

Function = TypeVar("Function", bound=Callable[..., Any])

FloatsOut = Annotated[Floats, "written"]
IntsOut = Annotated[Ints, "written"]
FlagsOut = Annotated[Flags, "written"]

# A long kernel returns after touching about this many entries, so that limits and Ctrl-C act.
MOST_WORK = 20_000_000
# Only an option or one model reaches these modules, so they are compiled when it is first chosen.
ON_DEMAND = ".product_form", "._quasi_newton", "._bushes"
SCALARS: dict[Any, Any] = {int: types.int64, float: types.float64, bool: types.boolean}
# Users call the public kernels of these packages, whose arguments are checked for overlap too.
TOOLKIT = "nnclib.linalg.", "nnclib.network."

# In these no variable index may be negative. Elsewhere the outside, -1, is an array's last entry.
FORWARD = (
    "nnclib.linalg.",
    "nnclib.models.",
    "nnclib.solvers._start.",
    "nnclib.solvers._qp.dominance",
    "nnclib.solvers._qp.kkt_matrix",
)


class _Compiler:
    """What this process has compiled so far."""

    announced = False
    seconds = 0.0
    pending: ClassVar[list["Kernel"]] = []


def compile_seconds() -> float:
    """The time spent compiling or loading kernels, which no time limit should count."""
    return _Compiler.seconds


def finish_compiling() -> None:
    """If the cache has proved cold, fill it now, so that no later solve stops to compile."""
    while _Compiler.announced and _Compiler.pending:
        with global_compiler_lock:
            if _Compiler.pending:
                _Compiler.pending[-1]._compile()
                _Compiler.pending.pop()


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Kernels cannot run as Python, so ``NUMBA_DISABLE_JIT`` applies to the user's code alone."""
    was_disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = was_disabled


# A kernel's Python function starts with this code, and gets its own once it is compiled.
_FIRST_CALL = eval("lambda *args, **keywords: _compiled_call()(*args, **keywords)").__code__


class Kernel:
    """A function or a method of a ``Block``, compiled on first use.

    Callers see ``call``. It is a plain function, which Python calls and binds at half the cost of
    any other object, and which Numba knows by its ``_numba_type_``.
    """

    def __init__(self, function: Callable[..., Any], linkage: str) -> None:
        self.linkage, self.owner = linkage, cast(Any, None)  # a block's class claims its methods
        if not function.__module__.endswith(ON_DEMAND):
            _Compiler.pending.append(self)
        self._function, self._result = function, cast(Any, None)
        members = {"key": self, "generic": lambda template, *call: self._type(template, *call)}
        self.template = type(function.__name__, (AbstractTemplate,), members)
        scope = {"__builtins__": builtins, "_compiled_call": self._compiled_call}
        self.call = FunctionType(_FIRST_CALL, scope)
        functools.update_wrapper(self.call, function)
        vars(self.call).update(_kernel=self, _numba_type_=types.Function(self.template))
        lower_builtin(self, types.VarArg(types.Any))(self._lower)

    @staticmethod
    def behind(function: Any) -> "Kernel | None":
        """The kernel that a function calls. A wrapper that has copied its attributes has none."""
        kernel = getattr(function, "_kernel", None)
        return kernel if isinstance(kernel, Kernel) and kernel.call is function else None

    def __reduce__(self) -> tuple[Any, ...]:
        return Kernel.behind, (self.call,)

    def _compiled_call(self) -> Callable[..., Any]:
        self._compile()
        return self.call

    @functools.cached_property
    def _hints(self) -> dict[str, Any]:
        hints = typing.get_type_hints(self._function, include_extras=True)
        return hints if self.owner is None else {"self": self.owner, **hints}

    @functools.cached_property
    def _signature(self) -> Any:
        *arguments, returned = map(_numba_type, self._hints.values())
        return signature(returned, *arguments)

    def _compile(self) -> Any:
        with global_compiler_lock:
            if self._result is None:
                before, began = _Compiler.seconds, time.perf_counter()
                with _jit_enabled():
                    result = self._load_or_build()
                function, entry = self._function, result.entry_point
                name, hints = function.__qualname__, dict(list(self._hints.items())[:-1])
                is_public = function.__module__.startswith(TOOLKIT) and function.__name__[0] != "_"
                code, scope = checking(name, hints, entry, keeps_apart=is_public)
                self.call.__globals__.update(scope)
                self.call.__code__, self._result = code, result
                _Compiler.seconds = before + time.perf_counter() - began
            return self._result

    def _load_or_build(self) -> Any:
        options = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
        if self._function.__module__.startswith(FORWARD):
            options["pipeline_class"] = ForwardIndexing
        self._dispatcher = numba.njit(forceinline=self.linkage == "inline", **options)(
            self._function
        )
        cache = KernelCache(self._function, self._signature, self._dispatcher.targetctx)
        if result := cache.load():
            return result
        if not _Compiler.announced:
            _Compiler.announced = True
            logging.getLogger("nnclib").warning(
                "nnclib is compiling its kernels. This takes a minute or two, on first use only."
            )
        self._dispatcher.compile(self._signature)
        result = self._dispatcher.overloads[self._signature.args]
        cache.save(result)
        return result

    def _type(self, template: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        formal = self._signature.args[self.owner is not None :]
        fits = len(args) == len(formal) and all(
            template.context.can_convert(given, wanted) is not None
            and not (isinstance(given, types.Float) and wanted != types.float64)
            for given, wanted in zip(args, formal, strict=True)
        )
        if keywords or not fits:
            name = self._function.__qualname__
            raise TypingError(f"{name} takes the positional arguments {formal}, not {args}")
        receiver = getattr(template, "this", None)  # which may be of a subclass of the owner
        return signature(self._signature.return_type, *formal, recvr=receiver)

    def _lower(self, context: Any, builder: Any, _: Any, args: Any) -> Any:
        if self.linkage != "separate":
            result = self._compile()
            context.add_linking_libs([result.library])
            return context.call_internal(builder, result.fndesc, self._signature, args)
        convention, kinds = context.call_conv, (self._signature.return_type, self._signature.args)
        pointer = convention.get_function_type(*kinds).as_pointer()
        callee = self.owner._load_address(builder, args[0], self, pointer)
        status, value = convention.call_function(builder, callee, *kinds, args)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return value

    @functools.cached_property
    def address(self) -> int:
        """Where the compiled function is in this process."""
        result = self._compile()
        return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def kernel(function: Function) -> Function:
    """Make a compiled, cached kernel of a fully annotated function or method."""
    return cast(Function, Kernel(function, "linked").call)


def inline_kernel(function: Function) -> Function:
    """A kernel small enough to be worth inlining in every caller."""
    return cast(Function, Kernel(function, "inline").call)


def separate_kernel(method: Function) -> Function:
    """A large method, which callers reach through an address that its block carries.

    Numba would otherwise optimise a copy of it, and of all it calls, again in each caller.
    """
    return cast(Function, Kernel(method, "separate").call)


def jitable(function: Function) -> Function:
    """A plain function that ``@njit`` code may call too. It is compiled as part of the caller."""
    return cast(Function, register_jitable(function))


def _numba_type(hint: Any) -> Any:
    if hint is type(None):
        return types.none
    if typing.get_origin(hint) is tuple:
        return types.BaseTuple.from_types([SCALARS[each] for each in typing.get_args(hint)])
    hint, written = unwrap(hint)
    if element := ELEMENTS.get(hint):
        return types.Array(numba.from_dtype(np.dtype(element)), 1, "C", readonly=not written)
    return SCALARS.get(hint) or hint._numba_type_

"""Calls from a kernel up to Python, for what a kernel cannot do: allocate, or read the clock."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from nnclib._jit.block import Block


class Upcall(Block):
    """A block whose Python method ``respond`` kernels can run, by ``call_python(self.identity)``.

    Whatever it raises, Ctrl-C included, passes through the kernels to their caller. If it replaces
    an array, only separate kernels that start afterwards may use that array: any kernel under way
    may have read its address already.
    """

    identity: int

    def _make_slots(self) -> Any:
        slots = super()._make_slots()
        self._bind(identity=id(self))
        return slots

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"identity": id(self)})

    def respond(self) -> None:
        """Do what the kernel has asked for."""
        raise NotImplementedError


@intrinsic
def call_python(_: Any, identity: Any) -> Any:
    """Take the interpreter's lock, and run the ``respond`` of the block with this identity."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        result = python.call_method(builder.inttoptr(arguments[0], python.pyobj), "respond")
        has_raised = builder.icmp_unsigned("==", result, result.type(None))
        python.decref(result)
        python.gil_release(lock)
        with builder.if_then(has_raised, likely=False):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(identity), build

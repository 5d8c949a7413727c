"""The one way this package compiles a function with Numba."""

import hashlib
import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from lwr_gym.compiling import Function, take_turns


def _source_digest() -> str:
    digest = hashlib.sha256(os.environ.get("NUMBA_BOUNDSCHECK", "").encode())
    here = Path(__file__)
    for path in [here, *sorted(here.parent.glob("*/*kernel.py"))]:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:10]


_DIGEST = _source_digest()


def kernel(
    *, inline: bool = False, paste: bool = False, reorder: bool = False, entry: bool | None = None
) -> Callable[[Function], Function]:
    """Compile a serial function that allocates nothing. It must live in a `*kernel.py` file.

    Every function is compiled with a copy of all that it calls. `paste` inlines one before it is
    compiled, which spares a thin layer over much code that cost.
    `reorder` lets a sum be split over vector lanes. Full fastmath would make `isnan` false.
    An `entry` from Python often takes longer to compile than the function itself. By default one
    that is `inline`, or whose name begins with an underscore, has none.
    """

    def compile_function(function: Function) -> Function:
        # Numba names cache files after the function and misses edits to a callee in another
        # file, so the name carries a digest of all compiled source.
        function.__qualname__ += f"_{_DIGEST}"
        callable_ = not (inline or function.__name__.startswith("_")) if entry is None else entry
        options = {
            "error_model": "numpy",
            "fastmath": {"contract", "reassoc"} if reorder else {"contract"},
            "forceinline": inline,
            "inline": "always" if paste else "never",
            "nogil": True,
            "no_cfunc_wrapper": True,
            "no_cpython_wrapper": not callable_,
            # Without the runtime, array views cost no atomic reference counts.
            "_nrt": False,
        }
        try:
            compiled = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no writable cache folder: compile in every process
            compiled = numba.njit(**options)(function)
        if not numba.config.DISABLE_JIT:
            take_turns(compiled)
            if not callable_:  # a call from Python would crash
                compiled._insert, compiled._compile_for_args = lambda *_: None, _refuse
        return compiled

    return compile_function


def _refuse(*arguments: Any) -> None:
    raise TypeError("only other kernels may call this one. Compile it with entry=True.")


class undispatched:
    """A kernel without Numba's check of argument types, which can cost ten times the kernel.

    Every call must pass the types of the first. Calling `entry` saves a layer more.
    """

    def __init__(self, function: Any) -> None:
        self._function = function
        self.entry = function if numba.config.DISABLE_JIT else self._first_call

    def __call__(self, *arguments: Any) -> Any:
        return self.entry(*arguments)

    def _first_call(self, *arguments: Any) -> Any:
        self.entry = self._function.compile(tuple(map(numba.typeof, arguments)))
        return self.entry(*arguments)


class Address(int):
    """Where a kernel's code lies in this process. A copy in another process looks it up anew."""

    source: tuple[Any, ...]

    def __reduce__(self) -> Any:
        return _locate, self.source


def _locate(module: str, name: str, kinds: tuple[Any, ...]) -> Address:
    function = getattr(import_module(module), name)
    function.compile(kinds)
    result = function.overloads[kinds]
    found = Address(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))
    found.source = module, name, kinds
    return found


def _kind(value: Any) -> Any:
    if type(value) is not tuple:
        return numba.typeof(value)
    return numba.types.CPointer(numba.types.Tuple([*map(_kind, value)]))


def _outline(value: Any) -> Any:
    """All that decides its `_kind`, and far quicker to find."""
    if isinstance(value, tuple):
        return type(value), *map(_outline, value)
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    return type(value)


_addresses: dict[Any, Address] = {}


def address(function: Any, *arguments: Any) -> Any:
    """Of a kernel that takes the `frame` of such arguments. A tuple among them is a frame too."""
    if numba.config.DISABLE_JIT:
        return function
    key = function, _outline(arguments)
    if key not in _addresses:
        _addresses[key] = _locate(function.__module__, function.__name__, (_kind(arguments),))
    return _addresses[key]


@intrinsic
def _frame(typing_context: Any, arguments: Any) -> Any:
    kind = numba.types.Tuple([numba.types.unliteral(argument) for argument in arguments])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = context.data_model_manager[kind].as_data(builder, values[0])
        return cgutils.alloca_once_value(builder, stored)

    return numba.types.CPointer(kind)(arguments), generate


@intrinsic
def _unframe(typing_context: Any, given: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.unpack_value(builder, given.dtype, values[0])

    return given.dtype(given), generate


# `frame` lays a tuple of arguments on the stack, for any number of calls; `unframe` reads it.
frame: Any = tuple if numba.config.DISABLE_JIT else _frame
unframe: Any = tuple if numba.config.DISABLE_JIT else _unframe


def caller(returns: Any) -> Any:
    """`call(address, frame)` for kernels, which then hold no copy of what they call.

    So the callee is compiled once, and only if it is used. Nothing checks that the frame has the
    types given to `address`.
    """
    if numba.config.DISABLE_JIT:
        return lambda function, given: function(given)

    @intrinsic
    def call(typing_context: Any, place: Any, given: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            convention = context.call_conv
            pointer = convention.get_function_type(returns, [given]).as_pointer()
            callee = builder.inttoptr(values[0], pointer)
            status, result = convention.call_function(builder, callee, returns, [given], values[1:])
            if numba.config.BOUNDSCHECK:  # nothing else raises
                with builder.if_then(status.is_error):
                    convention.return_status_propagate(builder, status)
            return result

        return returns(place, given), generate

    return call

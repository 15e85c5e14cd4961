"""Numba compilation: on first use, once per machine, and safe across edits and installs."""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Compiled code here never allocates, so it can do without reference counts, which would cost more
# than the arithmetic of a row. Division by zero gives inf, as in NumPy.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
INLINED = _OPTIONS | {"forceinline": True}
#: The side of the largest square that `scratch` has room for.
STACK_SIDE = 8
#: Every file that holds compiled code, or a constant that such code freezes. A test checks this.
_COMPILED_FILES = (
    "support/addresses.py",
    "support/compilation.py",
    "families/**/*.py",
    "numerics/likelihood/loops.py",
    "numerics/optimize/batch.py",
    "numerics/likelihood/sums.py",
    "latent/sparse/loops.py",
    "numerics/laplace/indexed.py",
    "numerics/laplace/block_precision.py",
    "distributions/op.py",
    "distributions/variable.py",
    "mle/em.py",
    "bayes/sampler/*.py",
)


def _name_after_contents(closure: Any) -> None:
    """Make a closure a function of its module, with a name that tells what it closes over.

    Symbols are named after functions, so two closures of one name, cached by different processes,
    could be linked in each other's place. And Numba's cache knows a closure by its pickle, which is
    the same in every process only if it is a name.
    """
    contents = [cell.cell_contents for cell in closure.__closure__]
    labels = [f"{c.__module__}.{c.__qualname__}" if callable(c) else c for c in contents]
    digest = hashlib.sha256(f"{closure.__qualname__}{labels}".encode()).hexdigest()[:12]
    closure.__qualname__ = f"{closure.__name__}_{digest}"
    setattr(sys.modules[closure.__module__], closure.__qualname__, closure)


def jitable(function: Function) -> Function:
    """Leave a function as plain Python, and let compiled code call it."""
    if function.__closure__:
        _name_after_contents(function)
    register_jitable(**INLINED)(function)
    return function


#: A decorator like `jitable` that does not inline, since a copy for every call compiles slowly.
subroutine = register_jitable(**_OPTIONS, forceinline=False, no_cfunc_wrapper=True)


def joining(function: Function, name: str) -> Function:
    """Let compiled code call a function that allocates arrays and hands them from loop to loop.

    From Python it runs as it is, so it is compiled only as a part of the sampler.
    """
    function.__qualname__ = f"{name}_{source_digest()}"
    register_jitable(error_model="numpy")(function)
    return function


def _array_at(context: Any, builder: Any, kind: Any, data: Any, shape: Any) -> Any:
    """A contiguous array of 8-byte numbers that does not own its memory."""
    sizes = cgutils.unpack_tuple(builder, shape)
    strides = [context.get_constant(numba.intp, 8)]
    for size in sizes[:0:-1]:
        strides.insert(0, builder.mul(strides[0], size))
    array = context.make_array(kind)(context, builder)
    context.populate_array(array, data=data, shape=sizes, strides=strides, itemsize=8, meminfo=None)
    return array._getvalue()  # noqa: SLF001 (how Numba's own intrinsics do it)


@intrinsic
def scratch(typing: Any, shape: Any) -> Any:
    """In compiled code: an array on the stack, of a shape with at most 64 elements."""
    kind = writes(len(shape))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = cgutils.alloca_once(builder, context.get_value_type(numba.float64), STACK_SIDE**2)
        return _array_at(context, builder, kind, data, arguments[0])

    return kind(shape), generate


@intrinsic
def view(typing: Any, array: Any, first: Any, shape: Any) -> Any:
    """In compiled code: a contiguous array's numbers from position `first` on, in another shape.

    It checks nothing, and compiles far faster than a slice that is reshaped.
    """
    kind = array.copy(ndim=len(shape))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return _array_at(context, builder, kind, builder.gep(data, [arguments[1]]), arguments[2])

    return kind(array, numba.intp, shape), generate


def reads(dimensions: int, dtype: Any = np.float64) -> Any:
    """The Numba type of a contiguous input array."""
    return numba.types.Array(numba.from_dtype(dtype), dimensions, "C", readonly=True)


def writes(dimensions: int, dtype: Any = np.float64) -> Any:
    """The Numba type of a contiguous output array."""
    return numba.types.Array(numba.from_dtype(dtype), dimensions, "C")


def compiled_files() -> list[Path]:
    """The source files whose contents decide what is compiled."""
    package = Path(__file__).parent.parent
    return sorted(path for pattern in _COMPILED_FILES for path in package.glob(pattern))


@cache
def source_digest() -> str:
    """A fingerprint of the compiled code. Numba's own cache misses an edit to a callee's file."""
    contents = b"".join(path.read_bytes() for path in compiled_files())
    return hashlib.sha256(contents).hexdigest()[:12]


def compiled(function: Callable[..., Any], name: str, signature: Any, **options: Any) -> Any:
    """Compile a function, or load it from Numba's disk cache, where `name` identifies it."""
    function.__qualname__ = f"{name}_{source_digest()}"
    options = {**_OPTIONS, "nogil": True, "no_cfunc_wrapper": True, **options}
    try:
        return numba.njit(signature, cache=True, **options)(function)
    except (RuntimeError, OSError):  # neither the install nor the user's cache folder is writable
        return numba.njit(signature, **options)(function)

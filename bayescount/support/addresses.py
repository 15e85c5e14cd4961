"""Calling compiled loops by their addresses.

Numba copies a function into each caller, and the caller into each of its own, and optimises every
copy again. For a long loop that takes far longer than any fit. A call by address copies nothing,
and lets one compiled function work with the loop of any family.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite.binding import add_symbol
from numba.core import cgutils
from numba.extending import intrinsic, overload

from bayescount.support.compilation import compiled


def caller(signature: Any) -> Any:
    """For compiled code: ``call(address, arguments)`` runs a loop that has this signature."""

    @intrinsic
    def call(typing: Any, address: Any, given: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, inputs: Any) -> Any:
            convention, wanted = context.call_conv, signature.args
            parts = zip(cgutils.unpack_tuple(builder, inputs[1]), given, wanted, strict=True)
            values = [context.cast(builder, *part) for part in parts]
            kind = convention.get_function_type(numba.void, wanted).as_pointer()
            loop = builder.inttoptr(inputs[0], kind)
            builder.call(
                loop, [*_return_slots(builder, kind), *_flat(context, builder, wanted, values)]
            )
            return context.get_dummy_value()

        return numba.void(numba.intp, given), generate

    return call


def _return_slots(builder: Any, kind: Any) -> list[Any]:
    """Room for a return value and an exception, which Numba's functions take first.

    A loop uses neither.
    """
    return [cgutils.alloca_once(builder, each.pointee) for each in kind.pointee.args[:2]]


def _flat(context: Any, builder: Any, types: Any, values: Any) -> Any:
    return context.get_arg_packer(types).as_arguments(builder, values)


def by_address(function: Callable[..., None], name: str, signature: Any, **options: Any) -> Any:
    """Compile a loop, as `compiled` does, so that other compiled code calls it by its address.

    The result and its ``address()`` work in Python and in compiled code. Cached code finds the
    address through a symbol, which each process defines afresh.
    """
    dispatcher = compiled(function, name, signature, **options)
    [result], symbol = dispatcher.overloads.values(), f"bayescount_{function.__qualname__}"
    pointer, call = (
        result.library.get_pointer_to_function(result.fndesc.llvm_func_name),
        caller(signature),
    )
    add_symbol(symbol, pointer)

    @intrinsic
    def look_up(typing: Any) -> Any:
        def generate(context: Any, builder: Any, *_: Any) -> Any:
            kind = context.call_conv.get_function_type(numba.void, signature.args)
            declared = cgutils.get_or_insert_function(builder.module, kind, symbol)
            return builder.ptrtoint(declared, cgutils.intp_t)

        return numba.intp(), generate

    loop = _in_both(dispatcher, lambda *arguments: call(look_up(), arguments), f"call_{symbol}")
    loop.address = _in_both(lambda: pointer, lambda *arguments: look_up(), f"find_{symbol}")
    return loop


def _in_both(in_python: Any, when_compiled: Any, name: str) -> Any:
    def function(*arguments: Any) -> Any:
        return in_python(*arguments)

    when_compiled.__qualname__ = name
    overload(function)(lambda *arguments: when_compiled)
    return function

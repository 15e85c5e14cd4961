"""The kernels under JAX, which calls back to the compiled loops and is told their derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayescount.support.compilation import Array


def as_jax(op: Any, **options: Any) -> Any:
    """A `Kernel` as a function that JAX can trace, batch and differentiate twice."""
    size = op.family.size
    op.family.compile()  # before JAX's threads start

    def on_host(y: Any, arguments: Any) -> tuple[Array, ...]:
        """Run the kernel in NumPy. Leading axes, such as that of the chains, become rows."""
        leading = arguments.shape[:-1]
        rows = op.evaluate(np.reshape(y, (-1, y.shape[-1])), np.reshape(arguments, (-1, size)))
        return tuple(part.reshape(*leading, *part.shape[1:]) for part in rows)

    @jax.custom_jvp
    def kernel(y: Any, arguments: Any) -> Any:
        shapes = tuple(jax.ShapeDtypeStruct((len(y), *[size] * d), float) for d in range(3))
        return jax.pure_callback(on_host, shapes, y, arguments, vmap_method="broadcast_all")

    @kernel.defjvp
    def push_forward(inputs: Any, tangents: Any) -> Any:
        (_, gradient, triangle), tangent = (outputs := kernel(*inputs)), tangents[1]
        hessian = jnp.tril(triangle) + jnp.tril(triangle, -1).swapaxes(1, 2)
        first, second = (gradient * tangent).sum(axis=1), (hessian * tangent[:, None]).sum(axis=2)
        return outputs, (first, second, jnp.zeros_like(triangle))

    return kernel

"""A PyMC model's log density as C callbacks, compiled once per structure and given any data."""

import hashlib
import uuid
from collections.abc import Hashable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_pymc
from pytensor.graph import clone_replace, rewrite_graph
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src
from scipy.linalg import block_diag

from bayescount.bayes.draws import point_size
from bayescount.bayes.graph.builder import build, structure
from bayescount.bayes.graph.data import model_data
from bayescount.bayes.graph.groups import TermGraph
from bayescount.bayes.preconditioner import Approximation
from bayescount.bayes.priors.joint import Priors
from bayescount.bayes.sampler.callback import (
    ADDRESS,
    BAD_GRADIENT,
    BAD_VALUE,
    COLUMNS,
    FACTOR,
    LOGP,
    PLACES,
    ROWS,
    TABLE_WIDTH,
    Preconditioned,
    pointer,
)
from bayescount.bayes.sampler.coordinates import add_transformed, fold_gradient, unfold
from bayescount.bayes.sampler.fused import LogLikelihood, effects_kind, fused_inputs
from bayescount.design.design import Design
from bayescount.support.compilation import Array, source_digest
from bayescount.support.indexing import spans

# nutpie hands the callback a table with one row per array: its address, then its shape. The number
# of arrays depends on the graph, so the callback is written out for each. A size of 0 asks it for
# the free variables and the random effects in place of the gradient.
_CALLBACK = """
def {name}(size, z, out, logp, data):
    table = carray(data, ({rows}, TABLE_WIDTH), np.int64)
    origin, factor, places, folds = {origin}, {factor}, {places}, {folds}
    k, point = len(origin), carray(z, len(origin))
    u = origin.copy()
    add_transformed(factor, places, point, u)
    folded = u[: len(folds)].copy()
    log_jacobian = unfold(folds, u)
    value, gradient, params = function(u, {inputs})
    logp[0] = value.item() + log_jacobian
    fold_gradient(folds, folded, gradient)
    for j in range(k):
        out[j] = params[j] if size == 0 else 0.0
    if size > 0:
        add_transformed(factor.T, places, gradient, carray(out, k))
    for j in range(k):
        if not np.isfinite(out[j]):
            return BAD_GRADIENT
    return 0 if np.isfinite(logp[0]) else BAD_VALUE
"""


def _view(row: int, dimensions: int, dtype: str) -> str:
    """Source for the array that a row of the callback's table describes."""
    shape = "".join(f"table[{row}, {column}], " for column in (ROWS, COLUMNS)[:dimensions])
    return f"carray(pointer(table[{row}, {ADDRESS}]), ({shape}), np.{dtype})"


def _named_values(priors: Priors) -> dict[str, Any]:
    """The PyMC model's data and the lengths of its dimensions."""
    data = model_data(priors)
    data.pop("weights", None)  # the priors do not use them, so models with and without are alike
    sizes = {
        dim: length
        for dims, values in data.values()
        for dim, length in zip(dims, values.shape, strict=True)
    }
    return {name: values for name, (_, values) in data.items()} | sizes


def _join(variables: Sequence[Any]) -> Any:
    return pt.concatenate([variable.ravel() for variable in variables])


def _latent_inputs(design: Design, model: Any, variables: list[Any]) -> tuple[Any, Any]:
    """What the compiled pass needs of the latent terms, and what it leaves out of their density.

    The first is one vector: each term's a₁Λ beside its a₂Λ, flattened, and then the coefficients
    of every term's precision. The second is the part of ½ ln det Q that depends on parameters.
    """
    factors, coefficients, log_determinant = [], list[Any](), 0.0
    owns = spans([len(group.variables) for group in design.groups])
    for group, own in zip(design.groups, owns, strict=True):
        graph = TermGraph.of(group, model, variables[own])
        factors.append(pt.concatenate([a * graph.factor for a in graph.weights], axis=1))
        coefficients += graph.coefficients
        log_determinant += len(group.effects) * sum(graph.log_determinants)
    return _join([*factors, *coefficients]), log_determinant / 2


def _log_density(priors: Priors, inputs: list[Array]) -> Any:
    """Compile the log density and its gradient, as a function of one joined vector.

    The vector holds PyMC's unbounded variables and then the effects' z. A third output has those
    variables on their bounded scales, and the effects.
    """
    design, model = priors.design, build(priors)
    free = [model[priors.free_names.get(name, name)] for name in design.parameters.variables]
    unbounded, count = [model.rvs_to_values[variable] for variable in free], len(free)
    of_rows = count - sum(len(group.variables) for group in design.groups)
    joined, firsts = pt.dvector(), pt.lvector()
    data = [pt.tensor(dtype=array.dtype.name, shape=[None] * array.ndim) for array in inputs]

    def pieces(vector: Any, variables: list[Any]) -> list[Any]:
        return [
            vector[firsts[j] : firsts[j + 1]] if variable.ndim else vector[firsts[j]]
            for j, variable in enumerate(variables)
        ]

    # PyMC's own order of work: simplify the density, and only then differentiate it.
    outputs = [model.logp(free), *model.replace_rvs_by_values(free)]
    rewrites = ["canonicalize", "stabilize", "local_remove_check_parameter"]
    prior, *variables = rewrite_graph(outputs, include=rewrites)
    operands, extra = variables[:of_rows], []
    if design.groups:
        latent, log_constant = _latent_inputs(design, model, variables[of_rows:])
        prior, extra = prior + log_constant, [latent, joined[firsts[count] :]]
    operation = LogLikelihood(design.family, effects_kind(design))
    total, score, *of_latent_terms = operation(_join(operands), *extra, *data)
    # Each of these lists has one variable, or none in a model without latent terms.
    by_latent, by_z, effects = of_latent_terms[:1], of_latent_terms[1:2], of_latent_terms[2:]
    # The Op gives its own gradient. A linear function with that gradient carries it through the
    # transforms, so the Op itself is never differentiated.
    fixed = pytensor.gradient.disconnected_grad
    scores = [*pieces(fixed(score), operands), *map(fixed, by_latent)]
    pairs = zip(scores, [*operands, *extra[:1]], strict=True)
    tangent = prior + sum((a * b).sum() for a, b in pairs)
    gradient = _join([*pt.grad(tangent, unbounded), *by_z])
    outputs = [prior + total[0], gradient, _join([*variables, *effects])]
    outputs = clone_replace(outputs, dict(zip(unbounded, pieces(joined, unbounded), strict=True)))
    with model:
        return compile_pymc([joined, firsts, *data], outputs, mode="NUMBA")


class _Compiled:
    """The compiled callback for all models that have the same `builder.structure`."""

    def __init__(self, priors: Priors, data: list[Array]) -> None:
        function = _log_density(priors, data)
        names = list(_named_values(priors))
        self.shared = [(names.index(v.name), v.dtype) for v in function.get_shared()]
        array_types = [(1, "float64"), (2, "float64"), (1, "int64"), (1, "float64")]
        array_types += [
            (variable.ndim, variable.dtype) for variable in function.maker.fgraph.inputs[1:]
        ]
        origin, factor, places, folds, *inputs = (
            _view(row, *array_type) for row, array_type in enumerate(array_types)
        )
        fields = {
            "rows": len(array_types),
            "origin": origin,
            "factor": factor,
            "places": places,
            "folds": folds,
            "inputs": ", ".join(inputs),
        }
        # Without PyTensor's fingerprint of the graph, nothing may be taken from the disk cache.
        graph_key = CACHED_SRC_FUNCTIONS.get(function.vm.jit_fn.py_func)
        identity = f"{graph_key or uuid.uuid4()}{_CALLBACK}{fields}{source_digest()}"
        name = "callback_" + hashlib.sha256(identity.encode()).hexdigest()
        scope = {
            "np": np,
            "carray": numba.carray,
            "pointer": pointer,
            "add_transformed": add_transformed,
        }
        scope |= {"unfold": unfold, "fold_gradient": fold_gradient}
        scope |= {"TABLE_WIDTH": TABLE_WIDTH, "BAD_GRADIENT": BAD_GRADIENT, "BAD_VALUE": BAD_VALUE}
        scope |= {"function": function.vm.jit_fn, "__name__": __name__}
        source = _CALLBACK.format(name=name, **fields)
        callback = compile_numba_function_src(source, name, scope, cache_key=name)
        self.logp = numba.cfunc(LOGP, cache=graph_key is not None, error_model="numpy")(callback)


_COMPILED: dict[Hashable, _Compiled] = {}


class Density(Preconditioned):
    """The posterior density of z, where PyMC's unbounded variables are origin + factor @ z.

    With latent terms, their SDs are folded (see `coordinates`), and z goes on with the effects' own
    coordinates.
    """

    def __init__(self, priors: Priors, approximation: Approximation) -> None:
        theta, origin, factor, folds = approximation
        design, key = priors.design.merged(), structure(priors)
        data = fused_inputs(design, theta)
        if key not in _COMPILED:
            _COMPILED[key] = _Compiled(priors, data)
        origin = np.pad(origin, (0, sum(term.stacked().size for term in design.latent_terms)))
        self._priors = priors
        values = list(_named_values(priors).values())
        shared = [np.asarray(values[at], dtype) for at, dtype in _COMPILED[key].shared]
        firsts = np.array([0, *(s.stop for s in design.parameters.variables.values())], np.int64)
        arrays = [origin, factor, np.arange(len(factor)), folds, firsts, *data, *shared]
        super().__init__(_COMPILED[key].logp, arrays)
        self._counts_row = [array is design.likelihood.observed for array in arrays].index(True)

    def decorrelate(self, others: Array) -> None:
        """Precondition some effects' coordinates with the parameters', by the Hessian at z = 0.

        The effects of crossed terms are correlated with one another, and with the intercept.
        `others` holds their places in z.
        """
        factor = block_diag(self._arrays[FACTOR], np.eye(len(others)))
        places = np.r_[self._arrays[PLACES], others]
        centre, hessian = self(np.zeros(self.size))[1], np.empty_like(factor)
        for row, place in enumerate(places):
            step = np.where(np.arange(self.size) == place, 0.01, 0)
            hessian[row] = (self(step)[1] - centre)[places] / 0.01
        if np.isfinite(hessian).all():
            eigenvalues, vectors = np.linalg.eigh(-(hessian + hessian.T) / 2)
            scales = np.abs(eigenvalues).clip(0.01, 1e4) ** -0.5
            self._set_factor(factor @ (vectors * scales) @ vectors.T, places)

    def parameters(self, points: Array) -> Array:
        """The reported parameters, then any random effects."""
        table = self.table.copy()
        table[self._counts_row, ROWS] = 0  # with no rows, the likelihood costs nothing
        params, size = self._expanded(points, table), len(self._priors.priors)
        params[..., :size] = self._priors.with_reported_groups(params[..., :size])
        return params[..., : point_size(self._priors.design)]

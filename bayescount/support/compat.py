"""Every difference between the two supported stacks.

Python 3.12 and later get PyMC 6, PyTensor 3, ArviZ 1; Python 3.11 gets PyMC 5.28, PyTensor 2 and
ArviZ 0.23. Libraries are imported inside the functions, so importing this module costs nothing.
"""

from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

from bayescount.errors import ignoring


def _at_least(package: str, *wanted: int) -> bool:
    return tuple(int(part) for part in version(package).split(".")[: len(wanted)]) >= wanted


@cache
def arviz() -> Any:
    """ArviZ, without the notice that 0.23 prints about version 1. Call it before importing PyMC."""
    with ignoring(r"\s*ArviZ is undergoing"):
        import arviz

    return arviz


def inference_data(groups: Mapping[str, Any]) -> Any:
    """Datasets by group, in the container that this ArviZ works on."""
    import xarray

    if not arviz().__version__.startswith("0."):
        return xarray.DataTree.from_dict(dict(groups))
    return arviz().InferenceData(**groups)


def groups_of(idata: Any) -> dict[str, Any]:
    """The datasets by group, from an `InferenceData` or a `DataTree`."""
    if hasattr(idata, "children"):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def elpd_parts(loo: Any) -> tuple[Any, float]:
    """A LOO result's pointwise elpd, and its effective number of parameters."""
    return (loo.elpd_i.values, loo.p) if hasattr(loo, "elpd_i") else (loo.loo_i.values, loo.p_loo)


def with_exact_terms(loo: Any, terms: Any, is_exact: Any) -> None:
    """Replace a LOO result's pointwise elpd, in place. Exact terms get a Pareto k of 0."""
    old, effective = elpd_parts(loo)
    is_new = hasattr(loo, "elpd_i")
    loo["p" if is_new else "p_loo"] = effective + (old - terms).sum()
    loo["elpd" if is_new else "elpd_loo"] = terms.sum()
    loo["se"] = (len(terms) * terms.var()) ** 0.5
    if getattr(loo, "p_loo_i", None) is not None:
        loo.p_loo_i.values += old - terms
    old[:] = terms
    loo.pareto_k.values[is_exact] = 0
    loo["warning"] = bool((loo.pareto_k > loo.good_k).any())


def smoothed(log_ratios: Any) -> tuple[Any, Any]:
    """Pareto-smoothed importance sampling (PSIS) along the last axis of log ratios (N, S).

    Returns the normalised log weights (N, S), and the Pareto k of each row (N,).
    """
    if arviz().__version__.startswith("0."):
        return arviz().psislw(log_ratios)
    from arviz_stats.base import array_stats

    return array_stats.psislw(-log_ratios, axis=-1)


def power_scaling(idata: Any, component: str) -> Any:
    """The power-scaling sensitivity of every variable to the "prior" or the "likelihood"."""
    if arviz().__version__.startswith("0."):
        return arviz().psens(idata, component=component)
    with ignoring("DataTree.ds is deprecated"):
        return arviz().psense(idata, group=component)


@cache
def _remarking(kind: Any) -> type:
    def shown(self: Any) -> str:
        return f"{kind.__str__(self)}\n{getattr(self, 'remark', '')}"

    def as_plain(self: Any, protocol: int) -> Any:
        """A class that is made here cannot be pickled, so a pickle holds ArviZ's own."""
        state = kind.__reduce_ex__(self, protocol)[2]
        return object.__new__, (kind,), state

    return type(
        kind.__name__, (kind,), {"__str__": shown, "__repr__": shown, "__reduce_ex__": as_plain}
    )


def with_remark(loo: Any, remark: str, **attributes: Any) -> Any:
    """A LOO result that prints one more line, and has further attributes."""
    object.__setattr__(loo, "__class__", _remarking(loo.__class__))
    vars(loo).update(attributes, remark=remark)
    return loo


def low_rank_options() -> dict[str, Any]:
    """How to ask nutpie for its low-rank mass matrix."""
    if _at_least("nutpie", 0, 16, 9):
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


def gradient_method() -> str:
    """The name of the method by which a PyTensor Op gives its gradient."""
    return "pullback" if _at_least("pytensor", 3) else "L_op"


def new_variable(operation: Any, *parameters: Any) -> Any:
    """Call a random variable Op with a generator of its own, as ``.dist()`` does."""
    from pymc.distributions import distribution

    if hasattr(distribution, "_call_rv_op"):
        return distribution._call_rv_op(operation, *parameters, size=None)[1]  # noqa: SLF001
    return operation(*parameters, size=None)


def nutpie_model(size: int, logp: Any, expand: Any, data: Any, starting_point: Any) -> Any:
    """What `nutpie.compile_pymc_model` returns, around C callbacks that are already compiled.

    nutpie's own function fixes the number of parameters and compiles afresh on every call. This
    relies on its record's fields, which is why the dependency has a tight upper bound.
    """
    from dataclasses import fields

    from nutpie.compile_pymc import CompiledPyMCModel

    return CompiledPyMCModel(
        **dict.fromkeys(field.name for field in fields(CompiledPyMCModel))
        | {
            "compiled_logp_func": logp,
            "compiled_expand_func": expand,
            "user_data": data,
            "initial_point_func": starting_point,
            "shape_info": (["z"], [slice(0, size)], [(size,)]),
            "n_expanded": size,
            "_n_dim": size,
            "_coords": {},
        }
    )

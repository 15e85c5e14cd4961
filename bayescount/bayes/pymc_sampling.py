"""Sampling by `pymc.sample`, for the arguments that the package's own sampler does not take.

Which arguments `pymc.sample` reads depends on its version and on the sampler that it calls, and it
passes over some in silence. Here each is put where it is read, or is warned of.
"""

import inspect
from collections.abc import Mapping
from typing import Any

from bayescount.bayes.draws import PHASES, Run, stacked
from bayescount.bayes.priors.joint import Priors
from bayescount.errors import InputError, SamplingWarning, listing, warn
from bayescount.support import compat

#: The model and the layout of the result are fixed, so these can have no other value.
_FIXED = {"model": None, "var_names": None, "step": None, "return_inferencedata": True}
#: Any other argument is read by PyMC's own NUTS, and not by nutpie, NumPyro or BlackJAX.
_FOR_ANY_SAMPLER = {
    *("draws", "tune", "chains", "cores", "blas_cores", "random_seed", "target_accept"),
    *("nuts_sampler", "nuts", "discard_tuned_samples", "compute_convergence_checks"),
    *("progressbar", "quiet"),
}
_TREE_DEPTHS = ("max_treedepth", "early_max_treedepth")
_FOR_ANY_IN_PYMC_6 = {"initvals", "backend", "compile_kwargs", "progressbar_theme"}


def tidied(given: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `sample`'s arguments, with each setting under one name.

    PyMC takes the options of NUTS under ``nuts`` or ``nuts_sampler_kwargs``, and writes into them.
    """
    settings = {name: _copied(value) for name, value in given.items()}
    for name, only in _FIXED.items():
        if settings.pop(name, only) is not only:
            raise InputError(f"sample() cannot take {name}. Use pm.sample on Model.to_pymc().")
    options = _popped(settings, "nuts_sampler_kwargs") | _popped(settings, "nuts")
    if (inner := options.pop("target_accept", None)) is not None:
        if settings.get("target_accept") not in (None, inner):
            raise InputError(
                f"target_accept is {settings['target_accept']!r}, but {inner!r} among the options "
                "of NUTS. Give it once."
            )
        settings["target_accept"] = inner
    layout = _popped(settings, "idata_kwargs")
    if layout.pop("save_warmup", False):
        settings["discard_tuned_samples"] = False
    if unused := layout.keys() - {"log_likelihood"}:  # That group is there in any case.
        warn(
            f"{listing(sorted(unused))} in idata_kwargs has no effect, because sample() lays out "
            "idata itself. Use pm.sample on Model.to_pymc().",
            SamplingWarning,
        )
    return settings | ({"nuts": options} if options else {})


def _copied(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _copied(each) for name, each in value.items()}
    return list(map(_copied, value)) if isinstance(value, list) else value


def _popped(settings: dict[str, Any], name: str) -> dict[str, Any]:
    options = settings.pop(name, None)
    if not isinstance(options, dict | None):
        raise InputError(f"{name} must be a dict of options, not {options!r}.")
    return options or {}


def run_pymc(priors: Priors, **settings: Any) -> Run:
    """Sample the PyMC model with these settings, which have been `tidied`."""
    import pymc as pm

    from bayescount.bayes.graph.builder import build

    model, arguments = build(priors), _arguments(settings)
    try:
        groups = compat.groups_of(pm.sample(model=model, **arguments))
    except (TypeError, ValueError, KeyError, NotImplementedError, ImportError) as error:
        raise InputError(
            f"pymc.sample could not run with the arguments {listing(settings, 20)}: {error}"
        ) from error
    phases = PHASES[: 1 if settings["discard_tuned_samples"] else 2]
    return {
        phase: (stacked(priors.design, groups[f"{phase}posterior"]), groups[f"{phase}sample_stats"])
        for phase in phases
        if f"{phase}posterior" in groups
    }


def _arguments(settings: dict[str, Any]) -> dict[str, Any]:
    """The arguments for the installed PyMC, with a sampler that reads them if none is named."""
    import pymc as pm

    defaults = {name: p.default for name, p in inspect.signature(pm.sample).parameters.items()}
    is_pymc_6 = "backend" in defaults
    general = _FOR_ANY_SAMPLER | (_FOR_ANY_IN_PYMC_6 if is_pymc_6 else set())
    of_nuts = {*inspect.signature(pm.NUTS.__mro__[1]).parameters, *_TREE_DEPTHS}
    # PyMC 5 still takes start for initvals.
    known = {*defaults, *general, *of_nuts, *([] if is_pymc_6 else ["start"])}
    settings = _only_known(settings, known, "pymc.sample")
    special = [n for n in settings if n not in general and settings[n] is not defaults.get(n)]
    arguments = {"compute_convergence_checks": False} | settings
    options = settings.get("nuts", {})
    if settings.get("nuts_sampler") is None:
        arguments.pop("nuts_sampler", None)
        if special or options.keys() & (of_nuts - {"max_treedepth"}):
            arguments["nuts_sampler"] = "pymc"
    elif (sampler := settings["nuts_sampler"]) != "pymc":
        if sampler != "nutpie" and not settings["discard_tuned_samples"]:
            special.append("discard_tuned_samples")
        if special:
            warn(
                f"nuts_sampler={sampler!r} does not use {listing(special)}. Set "
                "nuts_sampler='pymc' if you need that.",
                SamplingWarning,
            )
        if not is_pymc_6:
            arguments.pop("nuts", None)
            arguments["nuts_sampler_kwargs"] = _options_in_pymc_5(sampler, options, settings)
    if options and arguments.get("nuts_sampler", defaults["nuts_sampler"]) == "pymc":
        arguments["nuts"] = _only_known(options, of_nuts, "PyMC's NUTS")
    return arguments


def _only_known(settings: dict[str, Any], known: set[str], reader: str) -> dict[str, Any]:
    """Leave out, with a warning, the names that PyMC would accept and never read."""
    if unused := [name for name in settings if name not in known]:
        warn(
            f"{listing(unused)} has no effect: {reader} has no such argument. Check the spelling.",
            SamplingWarning,
        )
    return {name: value for name, value in settings.items() if name in known}


def _options_in_pymc_5(sampler: str, options: dict[str, Any], settings: dict[str, Any]) -> dict:
    """The options of an external sampler, which PyMC 5 hands on untranslated."""
    if sampler != "nutpie":
        return options
    renamed = {"maxdepth" if name == "max_treedepth" else name: v for name, v in options.items()}
    return {"cores": settings["cores"]} | renamed

"""Regression on counts and pairs of counts, by maximum likelihood and with PyMC.

Names are imported on first use, so that nobody waits for a library that they do not need.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayescount.errors import (
    BayesCountWarning,
    ConvergenceWarning,
    DataWarning,
    EstimateWarning,
    InputError,
    SamplingWarning,
)
from bayescount.support.version import VERSION

if TYPE_CHECKING:
    from bayescount import datasets, distributions, plots
    from bayescount.io.reading import read_table
    from bayescount.loading import load
    from bayescount.model import Model
    from bayescount.reporting.page import report
    from bayescount.results.local import LocalResult
    from bayescount.results.map import MAPResult
    from bayescount.results.mle import MLEResult
    from bayescount.results.posterior import PosteriorResult
    from bayescount.results.prior import PriorResult
    from bayescount.workflow.bayes_factors import bayes_factor
    from bayescount.workflow.comparison import compare_estimates, compare_models
    from bayescount.workflow.exploration import explore
    from bayescount.workflow.side_by_side import table
    from bayescount.workflow.simulation import simulation_study

__version__ = VERSION

__all__ = [
    "BayesCountWarning",
    "ConvergenceWarning",
    "DataWarning",
    "EstimateWarning",
    "InputError",
    "LocalResult",
    "MAPResult",
    "MLEResult",
    "Model",
    "PosteriorResult",
    "PriorResult",
    "SamplingWarning",
    "bayes_factor",
    "compare_estimates",
    "compare_models",
    "datasets",
    "distributions",
    "explore",
    "load",
    "plots",
    "read_table",
    "report",
    "simulation_study",
    "table",
]

_HOMES = {
    "LocalResult": "results.local",
    "MAPResult": "results.map",
    "MLEResult": "results.mle",
    "Model": "model",
    "PosteriorResult": "results.posterior",
    "PriorResult": "results.prior",
    "bayes_factor": "workflow.bayes_factors",
    "compare_estimates": "workflow.comparison",
    "compare_models": "workflow.comparison",
    "explore": "workflow.exploration",
    "load": "loading",
    "read_table": "io.reading",
    "report": "reporting.page",
    "simulation_study": "workflow.simulation",
    "table": "workflow.side_by_side",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)

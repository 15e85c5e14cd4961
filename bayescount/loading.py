"""From a saved file back to a result."""

from os import PathLike
from typing import Any

from bayescount.errors import InputError
from bayescount.io.saving.netcdf import damaged
from bayescount.io.saving.record import read
from bayescount.io.saving.schema import Malformed
from bayescount.model import restored_model
from bayescount.results.local import LocalResult
from bayescount.results.map import MAPResult
from bayescount.results.mle import MLEResult
from bayescount.results.posterior import PosteriorResult
from bayescount.results.prior import PriorResult
from bayescount.support import compat

_MALFORMED = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


def load(path: str | PathLike[str], *, trusted: bool = False) -> Any:
    """Read a result that ``save`` wrote.

    Parameters
    ----------
    path : str or path-like
        The netCDF file to read.
    trusted : bool
        A formula is Python code. Unless this is true, it may hold only column names, literals,
        operators and common transforms, and the file may not unpack to far more than its size.

    Returns
    -------
    MLEResult, MAPResult, PosteriorResult, PriorResult or LocalResult
        A result of the kind that was saved, with its model and the fitted rows.

    Raises
    ------
    InputError
        If the file cannot be read, is damaged, or asks for too much memory.

    Examples
    --------
    >>> import tempfile
    >>> import bayescount as bc
    >>> fit = bc.Model("satellites ~ width", bc.datasets.load("horseshoe_crabs"), "nb").fit_mle()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/crabs.nc")
    ...     bc.load(f"{folder}/crabs.nc").llf == fit.llf
    True
    """
    try:
        stored = read(path, trusted)
        model = restored_model(stored.design, stored.priors)
        if stored.estimate is None:
            idata = compat.inference_data(stored.groups or {})
            drawn = PriorResult if stored.kind == "prior" else PosteriorResult
            return drawn(model, stored.design, stored.priors, idata, list(stored.notes))
        if stored.local:
            return LocalResult(model, stored.local, stored.priors)
        kind = MLEResult if stored.kind == "mle" else MAPResult
        return kind(model, stored.estimate, stored.priors)
    except InputError:
        raise
    except Malformed as error:
        raise damaged(path, error) from error
    except _MALFORMED as error:
        raise damaged(path, f"a part is missing or malformed ({error})") from error

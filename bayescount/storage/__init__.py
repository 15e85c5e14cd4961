"""Saving and loading results. docs/saving.md states the format."""

import json
from os import PathLike, fspath
from typing import Any

import numpy as np
import xarray as xr

from bayescount import __version__, compat
from bayescount.bayes.layout import constant_group
from bayescount.design import Design
from bayescount.design.building import restore_design
from bayescount.design.formula import formula_list
from bayescount.design.specification import Specification
from bayescount.errors import InputError
from bayescount.mle.covariance import DESCRIPTIONS, Covariance, vanishing_directions
from bayescount.mle.findings import Findings
from bayescount.mle.path import HISTORY_COLUMNS
from bayescount.model import Model
from bayescount.results.base import Result
from bayescount.results.map import MAPResult
from bayescount.results.mle import MLEResult
from bayescount.results.mode import Mode, Outcome
from bayescount.results.posterior import PosteriorResult
from bayescount.storage import netcdf
from bayescount.storage.migrations import FORMAT_VERSION, migrated
from bayescount.storage.priors import decode_priors, encode_priors
from bayescount.storage.tables import decode_table, encode_table

_TABLE, _ESTIMATE, _PRIORS = "bayescount_table", "bayescount_estimate", "bayescount_priors"
_OLD_EXP10 = (
    "This fit was saved in format 1, when exp10(x) was computed as x to the power 10, and it is "
    "still computed so here. For 10 to the power x, make a new Model."
)


def _estimate_group(result: Mode) -> xr.Dataset:
    outcome, design = result._outcome, result._design
    square = ("working", "working_2")
    arrays = {
        "params": ("label", outcome.params),
        "history": (("iteration", "quantity"), outcome.iterates),
        "transform": (("label", "working"), design.transform),
        "covariance": (square, result._uncertainty.covariance),
        "model_covariance": (square, outcome.covariance),
        "flat_directions": (("working", "direction"), outcome.flat),
    }
    if outcome.maxima is not None:
        arrays["maxima"] = (("maximum", "property"), outcome.maxima)
    if isinstance(result, MLEResult):
        arrays["bse"] = ("label", result.bse.to_numpy())
    if result._uncertainty.blind is not None:
        arrays["blind_directions"] = (("working", "blind"), result._uncertainty.blind)
    return xr.Dataset(
        arrays, {"label": design.labels, "quantity": [*design.labels, *HISTORY_COLUMNS]}
    )


def save(result: Result, path: str | PathLike[str]) -> None:
    """See `Result.save`."""
    design = result._design
    table, columns = encode_table(design.table.frame())
    used = None if design.family.quasi else result.model._priors
    priors, prior_arrays = encode_priors(result.model._prior_choice, used)
    record: dict[str, Any] = {
        "model": design.specification._asdict() | {"family": design.family.name},
        "labels": design.labels,
        "row_notes": design.notes,
        "table": columns,
        "priors": priors,
    }
    if isinstance(result, PosteriorResult):
        kind, groups = "posterior", compat.groups_of(result.idata)
        record["notes"] = result._own_notes
    else:
        assert isinstance(result, Mode)
        kind, groups = "map", {_ESTIMATE: _estimate_group(result)}
        outcome = result._outcome
        record |= {"method": outcome.method, "llf": outcome.llf, "failure": outcome.failure}
        record["findings"] = outcome.findings._asdict()
        if isinstance(result, MLEResult):
            kind, record["cov_type"] = "mle", result.cov_type
    attributes = {
        "bayescount_format_version": FORMAT_VERSION,
        "bayescount_version": __version__,
        "bayescount_result": kind,
        "bayescount_record": json.dumps(record, default=dict),
    }
    if prior_arrays is not None:
        groups[_PRIORS] = prior_arrays
    netcdf.write(path, attributes, groups | {_TABLE: table})


def _restore_mode(model: Model, kind: str, record: dict[str, Any], saved: xr.Dataset) -> Result:
    # The identity, unless working coordinates are chosen otherwise than where the file was made.
    change = model._design.inverse @ saved["transform"].values
    chosen, observed = (
        change @ saved[name].values @ change.T for name in ("covariance", "model_covariance")
    )
    outcome = Outcome(
        record["method"],
        saved["params"].values,
        record["llf"],
        record["failure"],
        observed,
        change @ saved["flat_directions"].values,
        Findings(**record["findings"]),
        saved["history"].values,
        saved["maxima"].values if "maxima" in saved else None,
    )
    if kind == "map":
        return MAPResult(model, outcome)
    if kind != "mle" or record["cov_type"] not in DESCRIPTIONS:
        raise ValueError("unknown kind of result")
    if "blind_directions" in saved:
        blind = change @ saved["blind_directions"].values
    else:  # format 1. It does not hold the clusters, without which too many would be found
        blind = vanishing_directions(
            observed, chosen if record["cov_type"] == "robust" else observed
        )
    return MLEResult(model, outcome, Covariance(record["cov_type"], chosen, blind))


def _restore_posterior(model: Model, record: dict[str, Any], groups: dict[str, Any]) -> Result:
    if "constant_data" not in groups:  # format 1
        groups["constant_data"] = constant_group(model._design, model._priors)
    return PosteriorResult(model, compat.inference_data(groups), record["notes"])


def _restore_design(record: dict[str, Any], table: xr.Dataset, trusted: bool) -> Design:
    formula = formula_list(record["model"]["formula"])
    specification = Specification(**record["model"] | {"formula": formula})
    frame, notes = decode_table(table, record["table"]), list(record["row_notes"])
    if specification.legacy_terms and "exp10(" in "".join(formula) and _OLD_EXP10 not in notes:
        notes.append(_OLD_EXP10)
    design = restore_design(specification, frame, notes, trusted)
    if design.labels != record["labels"]:
        raise ValueError("its formula does not give its labels")
    return design


def load(path: str | PathLike[str], *, trusted: bool = False) -> Any:
    """Read a result that ``save`` wrote.

    Parameters
    ----------
    trusted : bool
        A formula is Python code. Unless this is true, it may hold only column names, literals,
        operators and common transforms.

    Returns
    -------
    MLEResult, MAPResult or PosteriorResult
    """
    attributes, groups = netcdf.read(path)
    version = attributes.get("bayescount_format_version")
    if not isinstance(version, int | np.integer) or version < 1:
        raise netcdf.damaged(path, "it has no format version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{fspath(path)!r} has format version {version}, which is newer than this bayescount "
            f"reads ({FORMAT_VERSION}). Upgrade bayescount."
        )
    try:
        record = migrated(json.loads(attributes["bayescount_record"]), int(version))
        kind = attributes["bayescount_result"]
        design = _restore_design(record, groups.pop(_TABLE), trusted)
        priors = decode_priors(record["priors"], groups.pop(_PRIORS, None), len(design.labels))
        model = Model._restored(design, priors)
        if kind == "posterior":
            return _restore_posterior(model, record, groups)
        return _restore_mode(model, kind, record, groups[_ESTIMATE])
    except InputError:
        raise
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        raise netcdf.damaged(path, f"a part is missing or malformed ({error})") from error

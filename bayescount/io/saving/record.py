"""One result as one file: a JSON record, and groups of arrays."""

import json
from os import PathLike, fspath
from typing import Any

import numpy as np
import xarray as xr

from bayescount.bayes.draws import constant_group, log_prior_group, stacked
from bayescount.bayes.priors.joint import Priors
from bayescount.design.building import restore_design
from bayescount.design.design import Design
from bayescount.design.formulas.grammar import formula_list
from bayescount.design.specification import Specification
from bayescount.errors import InputError
from bayescount.io.saving import netcdf
from bayescount.io.saving.estimate_codec import decode_estimate, encode_estimate
from bayescount.io.saving.local_codec import decode_local, encode_local
from bayescount.io.saving.migrations import FORMAT_VERSION, migrated
from bayescount.io.saving.partition_codec import decode_partitioned, encode_partitioned
from bayescount.io.saving.prior_codec import decode_priors, encode_priors
from bayescount.io.saving.stored import Stored
from bayescount.io.saving.table_codec import decode_table, encode_table
from bayescount.partitions.design import PartitionedDesign
from bayescount.support.version import VERSION

_TABLE, _ESTIMATE, _PRIORS = "bayescount_table", "bayescount_estimate", "bayescount_priors"
_LOCAL, _SUMS = "bayescount_local", "bayescount_sums"
_OLD_EXP10 = (
    "This fit was saved in format 1, when exp10(x) was computed as x to the power 10, and it is "
    "still computed so here. For 10 to the power x, make a new Model."
)


def write(stored: Stored, path: str | PathLike[str]) -> None:
    """Write the file, in the present format."""
    design, groups = stored.design, dict(stored.groups or {})
    groups[_TABLE], columns = encode_table(design.sample.table.frame())
    record: dict[str, Any] = {
        "model": design.specification._asdict() | {"family": design.family.name},
        "labels": design.parameters.labels,
        "row_notes": design.notes,
        "table": columns,
    }
    used = None if design.family.quasi else Priors(design, stored.priors)
    record["priors"], prior_arrays = encode_priors(stored.priors, used)
    if prior_arrays is not None:
        groups[_PRIORS] = prior_arrays
    if stored.estimate is None:
        record["notes"] = list(stored.notes)
    else:
        fields, groups[_ESTIMATE] = encode_estimate(stored.estimate, stored.kind != "map")
        record |= fields
    if stored.local:
        record["local"], groups[_LOCAL] = encode_local(stored.local)
    if isinstance(design, PartitionedDesign):
        record["partitioned"], groups[_SUMS] = encode_partitioned(design)
    attributes = {
        "bayescount_format_version": FORMAT_VERSION,
        "bayescount_version": VERSION,
        "bayescount_result": stored.kind,
        "bayescount_record": json.dumps(record, default=dict),
    }
    netcdf.write(path, attributes, groups)


def _restore_design(record: dict[str, Any], table: xr.Dataset, trusted: bool) -> Design:
    formula = formula_list(record["model"]["formula"])
    specification = Specification(**record["model"] | {"formula": formula})
    frame, notes = decode_table(table, record["table"]), list(record["row_notes"])
    if specification.legacy_terms and "exp10(" in "".join(formula) and _OLD_EXP10 not in notes:
        notes.append(_OLD_EXP10)
    facts = record["partitioned"]["facts"] if "partitioned" in record else None
    design = restore_design(specification, frame, notes, trusted, facts)
    if design.parameters.labels != record["labels"]:
        raise ValueError("its formula does not give its labels")
    return design


def _format_version(path: str | PathLike[str], attributes: dict[str, Any]) -> int:
    version = attributes.get("bayescount_format_version")
    if not isinstance(version, int | np.integer) or version < 1:
        raise netcdf.damaged(path, "it has no format version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{fspath(path)!r} has format version {version}, which is newer than this bayescount "
            f"reads ({FORMAT_VERSION}). Upgrade bayescount."
        )
    return int(version)


def read(path: str | PathLike[str], trusted: bool) -> Stored:
    """Read a file of any released format. A malformed one can raise any of Python's errors."""
    attributes, groups = netcdf.read(path)
    version = _format_version(path, attributes)
    record = migrated(json.loads(attributes["bayescount_record"]), version)
    kind = attributes["bayescount_result"]
    design = _restore_design(record, groups.pop(_TABLE), trusted)
    if "partitioned" in record:
        design = decode_partitioned(design, record["partitioned"], groups.pop(_SUMS, xr.Dataset()))
    priors = decode_priors(record["priors"], groups.pop(_PRIORS, None), len(design.parameters))
    if kind in ("mle", "map", "local"):
        estimate = decode_estimate(design, record, groups[_ESTIMATE])
        local = decode_local(estimate, record["local"], groups[_LOCAL]) if kind == "local" else None
        return Stored(kind, design, priors, estimate, local=local)
    if kind not in ("posterior", "prior"):
        raise ValueError("unknown kind of result")
    if version == 1:
        used = Priors(design, priors)
        groups["constant_data"] = constant_group(used)
        if all(prior.rebuildable for prior in used.priors):
            groups["log_prior"] = log_prior_group(used, stacked(design, groups["posterior"]))
    return Stored(kind, design, priors, groups=groups, notes=record["notes"])

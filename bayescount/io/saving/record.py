"""One result as one file: a JSON record, and groups of arrays."""

import json
from os import PathLike, fspath
from typing import Any

import numpy as np
import xarray as xr

from bayescount import limits
from bayescount.bayes.draws import constant_group, log_prior_group, stacked
from bayescount.bayes.priors.joint import Priors
from bayescount.design.building import restore_design
from bayescount.design.design import Design
from bayescount.design.formulas.grammar import formula_list
from bayescount.design.specification import Specification
from bayescount.errors import InputError
from bayescount.io.saving import netcdf
from bayescount.io.saving.attribute_codec import encode_attributes, restore_attributes
from bayescount.io.saving.estimate_codec import decode_estimate, encode_estimate
from bayescount.io.saving.layout import (
    ESTIMATE,
    LOCAL,
    PRIORS,
    SUMS,
    TABLE,
    require_draws,
    require_layout,
)
from bayescount.io.saving.local_codec import decode_local, encode_local
from bayescount.io.saving.migrations import FORMAT_VERSION, migrated
from bayescount.io.saving.partition_codec import decode_partitioned, encode_partitioned
from bayescount.io.saving.prior_codec import decode_priors, encode_priors
from bayescount.io.saving.schema import KINDS, Malformed, require, require_valid
from bayescount.io.saving.stored import Stored
from bayescount.io.saving.table_codec import decode_table, encode_table, label_bytes
from bayescount.partitions.design import PartitionedDesign
from bayescount.support.version import VERSION

_OLD_EXP10 = (
    "This fit was saved in format 1, when exp10(x) was computed as x to the power 10, and it is "
    "still computed so here. For 10 to the power x, make a new Model."
)


def write(stored: Stored, path: str | PathLike[str]) -> None:
    """Write the file, in the present format."""
    design, groups = stored.design, dict(stored.groups or {})
    table = design.sample.table
    groups[TABLE], columns = encode_table((table.history.given if table.history else table).frame())
    record: dict[str, Any] = {
        "model": design.specification._asdict() | {"family": design.family.name},
        "labels": design.parameters.labels,
        "row_notes": design.notes,
        "table": columns,
    }
    used = Priors(design, stored.priors) if design.response_type.has_likelihood else None
    record["priors"], prior_arrays = encode_priors(stored.priors, used)
    if prior_arrays is not None:
        groups[PRIORS] = prior_arrays
    if stored.estimate is None:
        record["notes"] = list(stored.notes)
        record["attributes"] = encode_attributes(stored.groups or {})
    else:
        fields, groups[ESTIMATE] = encode_estimate(stored.estimate, stored.kind != "map")
        record |= fields
    if stored.local:
        record["local"], groups[LOCAL] = encode_local(stored.local)
    if isinstance(design, PartitionedDesign):
        record["partitioned"], groups[SUMS] = encode_partitioned(design)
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
    require(design.parameters.labels == record["labels"], "its formula does not give its labels")
    return design


def _checked_record(path: str | PathLike[str], attributes: dict[str, Any]) -> tuple[int, Any, Any]:
    """A file's format version, its kind of result, and its record in the present format."""
    version = attributes.get("bayescount_format_version")
    if not isinstance(version, int | np.integer) or version < 1:
        raise Malformed("it has no format version")
    version = int(version)
    if version > FORMAT_VERSION:
        raise InputError(
            f"{fspath(path)!r} has format version {version}, which is newer than this bayescount "
            f"reads ({FORMAT_VERSION}). Upgrade bayescount."
        )
    kind, text = attributes.get("bayescount_result"), attributes.get("bayescount_record")
    require(isinstance(kind, str) and kind in KINDS, "it holds an unknown kind of result")
    require(isinstance(text, str), "it has no record")
    record = json.loads(str(text))
    require_valid(record, version, str(kind))
    return version, kind, migrated(record, version)


def read(path: str | PathLike[str], trusted: bool) -> Stored:
    """Read a file of any released format, checking each part before it is used.

    A fault in its form raises `Malformed`. Values that are of the right form but make no sense,
    such as a 13th month, raise Python's own errors.
    """
    file = netcdf.SavedFile(path, trusted)
    version, kind, record = _checked_record(path, file.attributes())
    declared = file.declared()
    require_layout(declared, record, kind)
    groups = file.groups()
    table = groups.pop(TABLE)
    file.require_room(label_bytes(table, record["table"]), limits.UNPACKED_TEXT, "Bytes of labels")

    design = _restore_design(record, table, trusted)
    if "partitioned" in record:
        design = decode_partitioned(design, record["partitioned"], groups.pop(SUMS, xr.Dataset()))
    priors = decode_priors(record["priors"], groups.pop(PRIORS, None), len(design.parameters))
    if kind in ("mle", "map", "local"):
        estimate = decode_estimate(design, record, groups[ESTIMATE])
        local = decode_local(estimate, record["local"], groups[LOCAL]) if kind == "local" else None
        return Stored(kind, design, priors, estimate, local=local)
    require_draws(declared[kind], design, kind)
    restore_attributes(groups, record.get("attributes"))
    if version == 1:
        used = Priors(design, priors)
        groups["constant_data"] = constant_group(used)
        if all(prior.rebuildable for prior in used.priors):
            groups["log_prior"] = log_prior_group(used, stacked(design, groups["posterior"]))
    return Stored(kind, design, priors, groups=groups, notes=record["notes"])

"""What the fit of a Dask table keeps of that table, beside its sample."""

from typing import Any

import numpy as np
import xarray as xr

from bayescount.design.design import Design
from bayescount.io.saving.schema import require
from bayescount.numerics.likelihood.totals import Totals
from bayescount.partitions.design import PartitionedDesign


def encode_partitioned(design: PartitionedDesign) -> tuple[dict[str, Any], xr.Dataset]:
    """A partitioned design's part of the JSON record, and its arrays."""
    record = {
        "facts": design.sample.table.facts,
        "totals": {name: np.asarray(own).tolist() for name, own in design.totals._asdict().items()},
        "sums": list(design.known_sums),
    }
    arrays = {
        f"sum_{j}": ([f"sum_{j}_{axis}" for axis in range(np.ndim(own))], own)
        for j, own in enumerate(design.known_sums.values())
    }
    return record, xr.Dataset(arrays)


def decode_partitioned(sample: Design, record: dict[str, Any], saved: xr.Dataset) -> Design:
    """The inverse of `encode_partitioned`. The design that it returns has no Dask table."""
    totals = Totals._make(np.array(record["totals"][name], float)[()] for name in Totals._fields)
    by_response = (
        totals.counts,
        totals.squares,
        totals.positive,
        totals.offsets,
        totals.log_exposure,
    )
    is_matching = all(len(each) == len(sample.responses) for each in by_response)
    require(is_matching, "its totals do not match its responses")
    design = PartitionedDesign(sample, None, totals)
    design.known_sums = {
        str(name): saved[f"sum_{j}"].values for j, name in enumerate(record["sums"])
    }
    return design

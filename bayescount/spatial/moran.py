"""Moran's I of residuals, the areas that it is computed over, and its Monte Carlo test."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array

from bayescount.design.design import Design
from bayescount.errors import InputError, require_count
from bayescount.spatial.areas import Areas, own_areas, read_areas
from bayescount.spatial.coordinates import locate
from bayescount.spatial.places import Places
from bayescount.support.compilation import Array
from bayescount.support.display import HypothesisTest
from bayescount.support.indexing import adjacency_matrix

#: With coordinates, a place's neighbours are this many nearest places. The graph is symmetrised.
_NEAREST = 6


def nearest_areas(places: Places) -> Areas:
    """The nearest-neighbour graph of the places. Rows with the same coordinates are one area."""
    distinct, codes = np.unique(places.coordinates, axis=0, return_inverse=True)
    if len(distinct) < 4:
        raise InputError("Moran's I needs at least 4 places.")
    count = min(_NEAREST, len(distinct) // 3)
    others = Places(distinct, places.distance).nearest(distinct, count + 1)[1][:, 1:]
    own = np.repeat(np.arange(len(distinct)), count)
    return Areas(codes.ravel(), adjacency_matrix(own, others.ravel(), len(distinct)))


def areas_of(
    design: Design, source: pd.DataFrame | None, coordinates: Any, neighbours: Any
) -> tuple[Areas, list[str]]:
    """The areas from `coordinates`, `neighbours` or the model's own adjacency graph, with notes."""
    if coordinates is None and neighbours is None and (own := own_areas(design)):
        return own
    if (coordinates is None) == (neighbours is None):
        raise InputError("Give either coordinates=, such as ['lon', 'lat'], or neighbours=.")
    if neighbours is not None:
        return read_areas(design, source, neighbours)
    places, _, notes = locate(design, source, coordinates, None)
    return nearest_areas(places), notes


def morans_i(areas: Areas, residuals: Array) -> Array:
    """Moran's I of residuals (n, ...), with row-standardised spatial weights.

    The residuals of an area's rows are summed, and divided by the square root of their number.
    """
    codes, adjacency = areas
    counts, degrees = np.bincount(codes), adjacency.sum(axis=1)
    pooling = csr_array((counts[codes] ** -0.5, (codes, np.arange(len(codes)))))
    values = pooling @ residuals.reshape(len(codes), -1)
    values -= values.mean(axis=0)
    lagged = diags_array(1 / np.maximum(degrees, 1)) @ adjacency @ values
    ratios = (values * lagged).sum(axis=0) / np.maximum((values**2).sum(axis=0), 1e-300)
    return np.asarray(ratios * len(counts) / np.count_nonzero(degrees)).reshape(residuals.shape[1:])


def monte_carlo_test(
    responses: list[str], observed: Array, simulated: Array, notes: list[str]
) -> HypothesisTest:
    """The one-sided test of the observed I (R,) against its replicates (S, R).

    With several responses, the one with the highest standardised I decides.
    """
    every = np.vstack([observed, simulated])
    scores = (every - every.mean(axis=0)) / np.maximum(every.std(axis=0), 1e-300)
    worst, highest = int(scores[0].argmax()), scores.max(axis=1)
    each = [
        f"{name}: I = {observed[j]:.3f}, where the model expects {simulated[:, j].mean():.3f} "
        f"(p = {np.mean(scores[:, j] >= scores[0, j]):.3g})."
        for j, name in enumerate(responses)
    ]
    if len(responses) > 1:
        each.append(f"The statistic is that of {responses[worst]}, and its p-value allows for all.")
    return HypothesisTest(
        "Moran's test that neighbours' residuals are no more alike than others'",
        float(observed[worst]),
        None,
        float(np.mean(highest >= highest[0])),
        f"{len(simulated):,} tables simulated from the fit",
        (*each, *notes),
    )


def require_simulable(design: Design, replicates: int) -> None:
    """Refuse a model for which the null distribution of Moran's I cannot be simulated."""
    require_count("replicates", replicates)
    design.family.require_distribution("Moran's I")
    if design.likelihood.is_weighted:
        raise InputError("Moran's I needs a row for each observation. Repeat the weighted rows.")

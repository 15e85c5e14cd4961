"""A geographically weighted fit as JSON and arrays."""

from typing import Any

import numpy as np
import xarray as xr

from bayescount.fits.fit import Estimate
from bayescount.io.saving.schema import require
from bayescount.spatial.coordinates import Located
from bayescount.spatial.gwr.fit import LocalFit, checked_window, require_local
from bayescount.spatial.gwr.local_fits import LocalFits
from bayescount.spatial.places import Places

#: The fields of `LocalFits` that files know by another name.
_SAVED_AS = {"on_boundary": "on_limit"}


def encode_local(fit: LocalFit) -> tuple[dict[str, Any], xr.Dataset]:
    """A local fit's part of the JSON record, and its arrays."""
    places, names, notes = fit.located
    record = fit.window._asdict() | {"distance": places.distance, "names": names, "notes": notes}
    axes = ("place", "working", "working_2")
    arrays = {
        _SAVED_AS.get(name, name): (axes[: values.ndim], values)
        for name, values in fit.fits._asdict().items()
    }
    arrays |= {
        "coordinates": (("place", "axis"), places.coordinates),
        "curve": (("trial", "axis"), fit.curve),
        "transform": (axes[1:], fit.design.parameters.transform),
    }
    return record, xr.Dataset(arrays)


def decode_local(overall: Estimate, record: dict[str, Any], saved: xr.Dataset) -> LocalFit:
    """The inverse of `encode_local`."""
    design, coordinates = overall.design, np.array(saved["coordinates"].values, float)
    require_local(design)
    require(len(coordinates) == len(design.table), "its places do not match its rows")
    window = checked_window(
        record["kernel"], record["adaptive"], record["bandwidth"], len(coordinates)
    )
    fits = LocalFits(*(saved[_SAVED_AS.get(name, name)].values for name in LocalFits._fields))
    # The identity, unless working coordinates are chosen otherwise than where the file was made.
    change = design.parameters.inverse @ saved["transform"].values
    fits = fits._replace(
        thetas=fits.thetas @ change.T,
        inverses=change @ fits.inverses @ change.T,
        covariances=change @ fits.covariances @ change.T,
    )
    first, second = map(str, record["names"])
    located = Located(
        Places(coordinates, record["distance"]), [first, second], list(record["notes"])
    )
    return LocalFit(overall, located, window, fits, saved["curve"].values)

"""Which groups and arrays a saved file may hold, with their types and shapes.

They are checked against what the file declares, before any array is read. A feature that saves a
new array adds it here, as optional: older files do not have it. `schema.py` does the same for the
record.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from bayescount.design.design import Design
from bayescount.fits.outcome import HISTORY_COLUMNS
from bayescount.io.saving.inspection import Declared
from bayescount.io.saving.schema import require

TABLE, ESTIMATE, PRIORS = "bayescount_table", "bayescount_estimate", "bayescount_priors"
LOCAL, SUMS = "bayescount_local", "bayescount_sums"
Group = Mapping[str, Declared]


class _Array(NamedTuple):
    """What one array must be."""

    #: Any of "float", "integer", "boolean" and "text".
    types: str
    #: The length of each axis: a number, or a name that has one value throughout the file.
    axes: tuple[int | str, ...]
    is_optional: bool = False


def _estimate(k: int) -> dict[str, _Array]:
    """The arrays of an MLE or a MAP with k parameters."""
    quantities = k + len(HISTORY_COLUMNS)
    return {
        "label": _Array("text", (k,)),
        "quantity": _Array("text", (quantities,)),
        "params": _Array("float", (k,)),
        "bse": _Array("float", (k,), is_optional=True),
        "history": _Array("float", ("iterates", quantities)),
        "maxima": _Array("float", ("maxima", k + 2), is_optional=True),
        "transform": _Array("float", (k, k)),
        "covariance": _Array("float", (k, k)),
        "model_covariance": _Array("float", (k, k)),
        "flat_directions": _Array("float", (k, "flat")),
        "blind_directions": _Array("float", (k, "blind"), is_optional=True),
    }


def _local(k: int) -> dict[str, _Array]:
    """The arrays of a geographically weighted fit with k parameters."""
    return {
        "coordinates": _Array("float", ("rows", 2)),
        "status": _Array("integer", ("rows",)),
        "effective_rows": _Array("float", ("rows",)),
        "on_limit": _Array("boolean", ("rows", k)),
        "unbounded": _Array("boolean", ("rows", k)),
        "thetas": _Array("float", ("rows", k)),
        "inverses": _Array("float", ("rows", k, k)),
        "covariances": _Array("float", ("rows", k, k)),
        "transform": _Array("float", (k, k)),
        "curve": _Array("float", ("trials", 2)),
    }


def _table(description: dict[str, Any]) -> dict[str, _Array]:
    """An array for each column and each level of the index. Codes and times are integers."""
    return {
        f"{part}_{j}": _Array(
            "integer" if "values" in own or "unit" in own else "float integer boolean", ("rows",)
        )
        for part, described in description.items()
        for j, own in enumerate(described)
    }


def _sums(purposes: list[str], k: int) -> dict[str, _Array]:
    """The arrays of a Dask table's sums: the columns' cross-products, and single numbers."""
    return {
        f"sum_{j}": _Array("float", (k + 1, k) if purpose == "The columns' products" else ())
        for j, purpose in enumerate(purposes)
    }


def _own_groups(record: dict[str, Any], kind: str) -> dict[str, dict[str, _Array]]:
    """The groups that a record of the present format calls for, other than ArviZ's."""
    k, groups = len(record["labels"]), {TABLE: _table(record["table"])}
    if record["priors"]["coordinates"] is not None:
        groups[PRIORS] = {"matrix": _Array("float", (k, k))}
    if kind in ("mle", "map", "local"):
        groups[ESTIMATE] = _estimate(k)
    if kind == "local":
        groups[LOCAL] = _local(k)
    if "partitioned" in record:
        groups[SUMS] = _sums(record["partitioned"]["sums"], k)
    return groups


def _require_arrays(
    group: str, found: Group, wanted: Mapping[str, _Array], lengths: dict[str, int]
) -> None:
    """Check some of a group's arrays. `lengths` collects the value of each named axis."""
    for name, array in wanted.items():
        if name not in found:
            require(array.is_optional, f"it lacks the array {group}/{name}")
            continue
        shape, kind = found[name]
        require(kind in array.types.split(), f"{group}/{name} has the wrong type")
        expected = tuple(
            lengths.setdefault(axis, length) if isinstance(axis, str) else axis
            for axis, length in zip(array.axes, shape, strict=False)
        )
        is_right = len(shape) == len(array.axes) and shape == expected
        require(is_right, f"{group}/{name} has the wrong shape, {shape}")


def require_layout(declared: Mapping[str, Group], record: dict[str, Any], kind: str) -> None:
    """Raise `Malformed` unless a file declares the arrays that its record calls for.

    Draws may come with any further groups, since a user may add to `idata`.
    """
    own = _own_groups(record, kind)
    lengths: dict[str, int] = {}
    for group, wanted in own.items():
        found = declared.get(group, {})
        _require_arrays(group, found, wanted, lengths)
        require(found.keys() <= wanted.keys(), f"{group} has an unknown array")
    require(lengths["rows"] and lengths.get("iterates", 1), "its table or its history is empty")
    others = declared.keys() - own.keys()
    if ESTIMATE in own:
        require(not others, "it has an unknown group")
    else:
        require(kind in others, f"it lacks the group {kind}")


def require_draws(declared: Group, design: Design, kind: str) -> None:
    """Raise `Malformed` unless there are draws of every parameter and random effect."""
    parameters, wanted = design.parameters, {}
    for name, span in parameters.variables.items():
        own = () if parameters.coordinates(name) is None else (span.stop - span.start,)
        wanted[name] = _Array("float", ("chains", "draws", *own))
    for group, term in zip(design.groups, design.latent_terms, strict=True):
        effects = (len(group.levels), term.size // len(group.levels))
        wanted[group.variable("b")] = _Array("float", ("chains", "draws", *effects))
    lengths: dict[str, int] = {}
    _require_arrays(kind, declared, wanted, lengths)
    require(all(lengths.values()), "it has no draws")

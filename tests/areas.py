"""A few irregular polygons, and their adjacency graph in every form that people hold one."""

import geopandas
import libpysal
import numpy as np
import pandas as pd
import shapely
from scipy.sparse import csr_array

COUNT = 24
_rng = np.random.default_rng(3)
_points = _rng.uniform([110, -8], [114, -5], (COUNT, 2))
_frame = shapely.box(110, -8, 114, -5)
_cells = shapely.voronoi_polygons(shapely.multipoints(_points), extend_to=_frame, ordered=True)
_names = [f"{a}{b}" for a in ("Ko", "Ba", "Su", "Ma") for b in ("ta", "ru", "li", "no", "pe", "gi")]
_people = _rng.integers(500, 5000, COUNT)

#: One row for each area. `code` is a long number, and `number` counts the areas in another order.
SHAPES = geopandas.GeoDataFrame(
    {
        "name": _names,
        "code": 3301 + 7 * _rng.permutation(COUNT),
        "number": 1 + _rng.permutation(COUNT),
        "people": _people,
        "cases": _rng.poisson(_people / 100 * np.exp(0.4 * np.sin(1.5 * _points[:, 0]))),
    },
    geometry=shapely.intersection(shapely.get_parts(_cells), _frame),
    crs=4326,
)
POINTS = pd.DataFrame(_points, columns=["lon", "lat"])
TABLE = pd.DataFrame(SHAPES.drop(columns="geometry"))
#: The adjacency matrix of queen contiguity, from libpysal, by position in `SHAPES`.
MATRIX = libpysal.weights.Queen.from_dataframe(SHAPES, use_index=False).full()[0]


def morans_i(table=TABLE):
    """Textbook Moran's I for the residuals of one Poisson rate. An area may have several rows."""
    rate = table["cases"].sum() / table["people"].sum()
    pearson = (table["cases"] - rate * table["people"]) / np.sqrt(rate * table["people"])
    by_area = pearson.groupby(table["name"].to_numpy())
    z = (by_area.sum() / np.sqrt(by_area.size()))[_names].to_numpy()
    z = z - z.mean()
    return z @ (MATRIX / MATRIX.sum(axis=1, keepdims=True)) @ z / (z @ z)


def _lists(labels, order):
    return {labels[a]: [labels[b] for b in np.flatnonzero(MATRIX[a])] for a in order}


def _pairs(labels, order):
    return [(a, b) for a, others in _lists(labels, order).items() for b in others]


def _written(path, first_line, lines):
    path.write_text("\n".join([first_line, *lines]) + "\n")
    return path


def named_forms(labels, order, folder):
    """The neighbours by some labels, with the areas listed in some order."""
    lists, pairs, listed = _lists(labels, order), _pairs(labels, order), [labels[a] for a in order]
    weights = libpysal.weights.W(lists, id_order=listed)
    records = [(a, len(others), " ".join(map(str, others))) for a, others in lists.items()]
    square = pd.DataFrame(MATRIX, labels, labels).iloc[order]
    return {
        "mapping": lists,
        "mapping with weights": {a: dict.fromkeys(others, 1.0) for a, others in lists.items()},
        "list of pairs": pairs,
        "table of pairs": pd.DataFrame(pairs, columns=["from", "to"]),
        "pairs with weights": pd.DataFrame([(a, b, 1 / len(lists[a])) for a, b in pairs]),
        "adjlist": weights.to_adjlist(drop_islands=True),
        "W": weights,
        "Graph": libpysal.graph.Graph.from_W(weights),
        "Graph's adjacency": libpysal.graph.Graph.from_W(weights).adjacency,
        "labelled matrix": square,
        "labelled matrix from a file": square.rename_axis("area").reset_index(),
        "gal": _written(folder / "a.GAL", "0 24 map ID", [f"{a} {n}\n{b}" for a, n, b in records]),
        "gwt": str(_written(folder / "a.gwt", "24", [f"{a} {b} {len(str(b))}" for a, b in pairs])),
        "adj": _written(folder / "a.adj", "24", [f"{a} {n} {b}" for a, n, b in records]),
    }


def positional_forms(shapes, folder):
    """The neighbours as tools make them from some rows of `SHAPES`, which they number."""
    weights = libpysal.weights.Queen.from_dataframe(shapes, use_index=False)
    rows = [
        f"{a + 1} {len(others)} {' '.join(str(b + 1) for b in others)}"
        for a, others in sorted(weights.neighbors.items())
    ]
    return {
        "W by position": weights,
        "W by index": libpysal.weights.Queen.from_dataframe(shapes, use_index=True),
        "Graph by index": libpysal.graph.Graph.build_contiguity(shapes, rook=False),
        "adjlist by position": weights.to_adjlist(drop_islands=True),
        "dense matrix": weights.full()[0],
        "nested lists": weights.full()[0].tolist(),
        "list of neighbours": [[b + 1 for b in weights.neighbors[a]] for a in range(len(shapes))],
        "sparse matrix": csr_array(weights.sparse),
        "graph file": _written(folder / "b.graph", "24", rows),
    }

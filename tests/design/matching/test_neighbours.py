"""Neighbours reach the right rows, in whatever form and order, or the user is told."""

import warnings

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
from areas import COUNT, MATRIX, POINTS, SHAPES, TABLE, morans_i, named_forms, positional_forms
from dense_bym2 import mixed, poisson_laplace, structured_covariance

import bayescount as bc

PAIRS = pd.DataFrame(np.argwhere(np.triu(MATRIX)))
COVARIANCE = 0.25 * mixed(structured_covariance(range(COUNT), PAIRS), 0.8)
FIXED = np.log(TABLE.people.to_numpy()) - 4
LOGLIKE = poisson_laplace(TABLE.cases.to_numpy(), FIXED, COVARIANCE)[0]
RETYPINGS = [int, float, str, "{:05}".format, "{}.0".format]


def moran_is_right(table, neighbours, column=None):
    fit = bc.Model("cases ~ 1", table, "poisson", exposure="people").fit_mle()
    test = fit.spatial_test(neighbours={column: neighbours} if column else neighbours, replicates=2)
    return test.statistic == pytest.approx(morans_i(table.reset_index()))


def model(table, neighbours, column="name", is_named=True):
    given = {column: neighbours} if is_named else neighbours
    return bc.Model(
        f"cases ~ (1 | {column})", table, "poisson", exposure="people", neighbours=given
    )


def bym2_is_right(table, neighbours, column="name", is_named=True):
    found = model(table, neighbours, column, is_named).loglike([-4, 0.5, 0.8])
    return found == pytest.approx(LOGLIKE)


def reindexed(table, rng):
    """The table in another order, and with one of several kinds of index."""
    table = table.sample(frac=1, random_state=rng)
    indexes = [table.index, range(len(table)), range(100, 100 + len(table)), [0] * len(table)]
    return table.set_axis(indexes[rng.integers(4)])


@pytest.mark.parametrize("seed", range(4))
def test_named_neighbours_in_any_form_order_and_type(seed, tmp_path):
    rng, column = np.random.default_rng(seed), ["name", "code", "number", "code"][seed]
    ours, theirs = [str, str] if column == "name" else rng.choice(RETYPINGS, 2)
    table = reindexed(TABLE.assign(**{column: TABLE[column].map(ours)}), rng)
    labels = list(map(theirs, TABLE[column]))
    for name, form in named_forms(labels, rng.permutation(COUNT), tmp_path).items():
        assert bym2_is_right(table, form, column), name
        assert moran_is_right(table, form, column), name
        if column != "number":  # names need no help, even if they are not the grouping's
            assert bym2_is_right(table, form, "name", is_named=False), name
            assert moran_is_right(table, form), name


@pytest.mark.parametrize("seed", range(6))
def test_numbered_neighbours_are_right_or_are_warned_of(seed, tmp_path):
    """The graph is made before or after the table is sorted. A column has the same numbers."""
    rng = np.random.default_rng(seed)
    shapes = SHAPES.assign(number=SHAPES.number - seed % 2)
    moved = shapes.sample(frac=1, random_state=rng)
    table = pd.DataFrame(moved.drop(columns="geometry"))
    table = table.drop(columns="number") if seed > 3 else table
    for name, form in positional_forms([shapes, moved, moved][seed % 3], tmp_path).items():
        for is_right in (moran_is_right, bym2_is_right):
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                outcome = is_right(table, form)
            assert outcome or "and the two differ" in str(said and said[0].message), name


@pytest.mark.parametrize("made_from", ["before", "after"])
@pytest.mark.parametrize("places", ["geometry", "degrees"])
def test_the_places_of_a_sorted_table_settle_what_numbers_mean(made_from, places, tmp_path):
    moved = SHAPES.sort_values("people")
    table = moved if places == "geometry" else TABLE.join(POINTS).sort_values("people")
    for name, form in positional_forms(
        SHAPES if made_from == "before" else moved, tmp_path
    ).items():
        assert moran_is_right(table, form), name
        assert moran_is_right(table, form, "name"), name
        assert bym2_is_right(table, form), name


def test_a_graph_is_named_by_the_index_whatever_the_grouping_holds():
    shapes = SHAPES.assign(number=SHAPES.number - 1)
    graph = libpysal.graph.Graph.build_contiguity(shapes, rook=False)
    assert bym2_is_right(shapes, graph, "number")
    with pytest.warns(bc.DataWarning, match="by the table's index, or by column 'number'"):
        assert bym2_is_right(pd.DataFrame(shapes.drop(columns="geometry")), graph, "number")


def test_the_order_of_a_graphs_ids_settles_what_they_are():
    moved = SHAPES.assign(number=SHAPES.number - 1).sort_values("people")
    table = pd.DataFrame(moved.drop(columns="geometry"))
    for options in ({"use_index": True}, {"ids": "number"}):
        weights = libpysal.weights.Queen.from_dataframe(moved, **options)
        assert moran_is_right(table, weights)
        assert bym2_is_right(table, weights, "number")


def test_numbers_that_an_unrelated_column_holds_too():
    with pytest.warns(bc.DataWarning, match="by column 'number', or by the order of the rows"):
        moran_is_right(TABLE, PAIRS + 1)
    assert moran_is_right(TABLE.assign(id=range(1, COUNT + 1)), PAIRS + 1, "id")
    with pytest.warns(bc.DataWarning, match="by column 'number', neighbours lie about as far"):
        model(SHAPES, PAIRS + 1, "number")
    with pytest.warns(bc.DataWarning, match="neighbours lie about as far"):
        model(SHAPES.drop(columns="number").sort_values("people", ignore_index=True), MATRIX)


PANEL = pd.concat([TABLE, TABLE.assign(cases=TABLE.cases[::-1].to_numpy())], ignore_index=True)
PANEL = PANEL.drop(columns="number")


def test_numbered_pairs_are_refused_for_a_panel_that_does_not_number_its_areas():
    for table in (PANEL, PANEL.sort_values("name", ignore_index=True)):
        with pytest.raises(bc.InputError, match=r"number their 24 areas.*48 rows"):
            moran_is_right(table, PAIRS)
    with pytest.raises(bc.InputError, match=r"number their 24 areas.*48 rows"):
        model(PANEL.sort_values("name", ignore_index=True), PAIRS)
    with pytest.warns(bc.DataWarning, match=r"number their 24 areas.*48 rows"):
        model(PANEL, PAIRS)  # its first rows are the areas, one each
    with pytest.warns(bc.DataWarning, match="first appearance of column 'name', or by the sorted"):
        assert moran_is_right(
            PANEL.loc[np.arange(2 * COUNT).reshape(2, -1).T.ravel()], MATRIX, "name"
        )
    assert moran_is_right(PANEL.assign(id=[*range(COUNT)] * 2), PAIRS)


@pytest.mark.parametrize("seed", range(3))
def test_polygons_give_their_queen_contiguity(seed):
    rng = np.random.default_rng(seed)
    shapes = reindexed(SHAPES[["name", "geometry"]].rename(columns={"name": "NAME_2"}), rng)
    far = geopandas.GeoDataFrame({"NAME_2": ["far"]}, geometry=shapes.translate(9)[:1].array)
    for given in (shapes, shapes.set_index("NAME_2").geometry, pd.concat([shapes, far])):
        assert bym2_is_right(reindexed(TABLE, rng), given, is_named=bool(seed))
        assert moran_is_right(reindexed(PANEL, rng), given)
    panel = SHAPES[["name", "geometry"]].merge(PANEL)
    assert moran_is_right(panel, panel) and moran_is_right(panel, panel.geometry)
    with pytest.raises(bc.InputError, match="no value for column 'name' Kota"):
        model(TABLE, SHAPES[1:].reset_index(drop=True))


def test_the_result_says_what_was_matched_and_counts_islands():
    kept = PAIRS[(PAIRS != 0).all(axis=1)]
    pairs, size = (
        kept.map(TABLE.code.get),
        f"24 areas, {len(kept)} pairs of neighbours and 1 island.",
    )
    fit = model(TABLE, pairs).fit_mle()
    assert f"The areas are named by name, and were matched by column 'code': {size}" in fit.notes
    test = fit.spatial_test(neighbours=pairs, replicates=2)
    assert f"The areas are named by code: {size}" in test.notes


def test_unnamed_neighbours_find_their_grouping_among_several_and_warn_once():
    table, names = TABLE.assign(zone=TABLE.number % 5), PAIRS.map(TABLE.name.get)
    with pytest.warns(bc.DataWarning, match="are repeated") as said:
        found = bc.Model(
            "cases ~ (1 | zone) + (1 | name)",
            table,
            "poisson",
            neighbours=pd.concat([names, names[:1]]),
        )
    assert len(said) == 1
    assert f"The areas are named by name: 24 areas, {len(PAIRS)} pairs" in str(found)


def test_weights_only_say_which_pairs_are_neighbours():
    names = PAIRS.map(TABLE.name.get)
    assert moran_is_right(
        TABLE,
        pd.concat([names, names[:3].iloc[:, [0, 0]].set_axis([0, 1], axis=1)]).assign(
            weight=[1] * len(names) + [0] * 3
        ),
    )
    with pytest.warns(bc.DataWarning, match="weights .* differ, and are not used"):
        assert moran_is_right(TABLE, names.assign(weight=1 + np.arange(len(names))))
    for matrix, message in (
        (np.abs(POINTS.lon.to_numpy() - POINTS[["lon"]].to_numpy()), "table of distances"),
        (-MATRIX, "0 or more"),
        (MATRIX[1:, 1:], "number their 23 areas"),
    ):
        with pytest.raises(bc.InputError, match=message):
            moran_is_right(TABLE.drop(columns="number").set_index("code"), matrix)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.gal", "", "it is empty"),
        ("a.gal", "two\n", "number of areas is 'two'"),
        ("a.gal", "3\n1 1\n2\n2 1\n1\n", "promises 3 areas, and it has 2"),
        ("a.gal", "2\n1 1\n2\n2 2\n1\n", "ends within the neighbours of '2'"),
        ("a.adj", "2\n1 1 2\n2 1 3\n", "'3' has no record"),
        ("a.gwt", "0 2 a b\n1 2\n", "not two areas and a weight"),
        ("a.csv", "a,b\n", "read_table"),
        ("absent.gal", None, "cannot be read"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(name, text, message, tmp_path):
    if text is not None:
        (tmp_path / name).write_text(text)
    with pytest.raises(bc.InputError, match=message):
        model(TABLE, tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_with_quoted_names_an_island_and_a_named_column(encoding, tmp_path):
    text = '0 3 layer place\r\n"São Paulo" 1\r\nSantos\r\nIlha 0\r\n\r\nSantos 1\r\n"São Paulo"\r\n'
    (tmp_path / "a.gal").write_bytes(text.encode(encoding))
    table = TABLE[:6].assign(place=["Santos", "Ilha", "São Paulo"] * 2)
    assert "3 areas, 1 pair of neighbours and 1 island" in str(
        model(table, tmp_path / "a.gal", "place")
    )

"""Rows that sum other rows: found wherever they stand, and not seen where there are none."""

import numpy as np
import pandas as pd
import pytest
from reading_cases import (
    BODY,
    CASES,
    HEADER,
    LINES,
    SLOPE,
    as_csv,
    as_xlsx,
    assert_districts,
    read_with_notes,
    save_and_read,
)

import bayescount as bc

NORTH = "".join(LINES[:3])
SOUTH = "".join(LINES[3:])
LAYOUTS = {
    "first": "Province,44,172\n" + BODY,
    "last": BODY + "全国,44,172\n",
    "among the rows": NORTH + "Province,44,172\n" + SOUTH,
    "without a label": BODY + ",44,172\n",
    "labelled and first": "Jumlah,44,172\n" + BODY,
    "subtotals after": f"{NORTH}North,12,46\n{SOUTH}South,32,126\n",
    "subtotals before": f"North,12,46\n{NORTH}South,32,126\n{SOUTH}",
    "nested after": f"{NORTH}North,12,46\n{SOUTH}South,32,126\nAll,44,172\n",
    "nested before": f"All,44,172\nNorth,12,46\n{NORTH}South,32,126\n{SOUTH}",
    "nested on both sides": f"All,44,172\n{NORTH}North,12,46\n{SOUTH}South,32,126\n",
    "nested and labelled": f"{NORTH}Subtotal,12,46\n{SOUTH}Subtotal,32,126\nTotal,44,172\n",
    "subtotals together": f"{BODY}North,12,46\nSouth,32,126\n",
    "subtotals together first": f"All,44,172\nNorth,12,46\nSouth,32,126\n{BODY}",
    "one subtotal": f"{NORTH}{SOUTH}South,32,126\n",
    "pairs": "{}{}P,8,24\n{}{}Q,13,53\n{}{}R,23,95\n".format(*LINES),
    "a group of one": "{}{}{}P,12,46\n{}Q,9,31\n{}{}R,23,95\nAll,44,172\n".format(*LINES),
}


@pytest.mark.parametrize("save", [as_csv, as_xlsx])
@pytest.mark.parametrize("name", LAYOUTS)
def test_totals_are_named_dropped_or_kept(tmp_path, name, save):
    lines = LAYOUTS[name].splitlines(keepends=True)
    content = save(HEADER + LAYOUTS[name])
    warned, notes = read_with_notes(tmp_path, content)
    assert len(warned) == len(lines)
    assert 'totals="drop"' in notes
    for number, line in enumerate(lines, start=2):
        assert (f" {number} (" in notes) == (line not in LINES)

    dropped, notes = read_with_notes(tmp_path, content, totals="drop")
    assert_districts(dropped)
    assert notes.startswith("Left out")
    pd.testing.assert_frame_equal(save_and_read(tmp_path, content, totals="keep"), warned)


def test_the_fit_without_the_total(tmp_path):
    table, _ = read_with_notes(tmp_path, HEADER + "North Province,44,172\n" + BODY, totals="drop")
    fit = bc.Model("cases ~ log(clinics)", table, "poisson").fit_mle()
    assert fit.params.iloc[1] == pytest.approx(SLOPE, abs=1e-6)


def test_a_labelled_last_total_is_left_out_unless_kept(tmp_path):
    text = HEADER + BODY + "Total,44,172\n"
    for totals in ("warn", "drop"):
        table, notes = read_with_notes(tmp_path, text, totals=totals)
        assert_districts(table)
        assert "line 8" in notes
    assert save_and_read(tmp_path, text, totals="keep")["cases"].tolist() == [*CASES, 44]


@pytest.mark.parametrize("dash", ["missing", "zero"])
@pytest.mark.parametrize(
    "text",
    [
        "d,y\nAll,44\nA,3\nB,5\nC,4\nD,9\nE,8\nF,15\n",
        "d,y,x\nAll,18,172\nA,-,10\nB,5,14\nC,-,22\nD,9,31\nE,-,40\nF,4,55\n",
        "d,y,x\nAll,18,71\nA,-,10\nB,5,-\nC,-,21\nD,9,-\nE,-,40\nF,4,-\n",
        "d,y,x\nAll,25,172\nA,...,10\nB,5,14\nC,-,22\nD,9,31\nE,-,40\nF,4,55\n",
        "d,y,%\nAll,44,100\nA,3,6.8\nB,5,11.4\nC,4,9.1\nD,9,20.5\nE,8,18.2\nF,15,34.1\n",
        "d,y,r\nAll,44,25.6\nA,3,30\nB,5,35.7\nC,4,18.2\nD,9,29\nE,8,20\nF,15,27.3\n",
        "d,y\nAll,440.1\nA,30.1\nB,50.3\nC,39.9\nD,90.2\nE,79.7\nF,150.0\n",
        "d,y\nAll,44700\nA,3100\nB,5200\nC,4000\nD,9300\nE,8100\nF,15100\n",
        "d,code,y\nAll,3500,44\nA,3501,3\nB,3502,5\nC,3503,4\nD,3504,9\nE,3505,8\nF,3506,15\n",
        "d,year,y\nAll,Total,44\nA,2016,3\nB,2017,5\nC,2018,4\nD,2019,9\nE,2020,8\nF,2021,15\n",
    ],
)
def test_totals_over_dashes_rounding_percentages_and_codes(tmp_path, text, dash):
    table, _ = read_with_notes(tmp_path, text, totals="drop", dash=dash)
    assert table["d"].tolist() == list("ABCDEF")


def test_totals_in_a_table_sorted_by_sex(tmp_path):
    text = "area,sex,n\nA,Total,17\nB,Total,30\nA,f,8\nB,f,19\nA,m,9\nB,m,11\n"
    assert read_with_notes(tmp_path, text, totals="drop")[0]["n"].tolist() == [8, 19, 9, 11]


def test_a_label_alone_drops_nothing(tmp_path):
    table, notes = read_with_notes(tmp_path, HEADER + "Total,7,19\n" + BODY, totals="drop")
    assert len(table) == 7
    assert "line 2" in notes and "labelled as a total" in notes


@pytest.mark.parametrize(
    "text",
    [
        "d,y\nA,1\nB,2\nC,3\n",
        "d,y\nA,1\nB,2\nC,3\nD,6\n",
        "d,y,x\nA,1,2\nB,2,3\nC,3,5\n",
        "d,y,x\nA,3,10\nB,5,14\nC,8,22\nD,9,31\n",
        HEADER + "A,3,10\nB,5,14\nC,8,24\n" + SOUTH,
        HEADER + BODY + "G,23,61\n",
        HEADER + "Total Oil,7,19\n" + BODY,
        "y,x\n" + "".join(f"{2**i},{10 * 2**i}\n" for i in range(12)),
        "dose,visit\n" + "10,1\n20,2\n30,3\n" * 40,
        "y\n1\n1\n2\n3\n5\n8\n13\n21\n34\n55\n",
    ],
)
def test_sums_by_chance_are_not_totals(tmp_path, text):
    assert len(save_and_read(tmp_path, text, totals="drop")) == text.count("\n") - 1


def test_random_counts_seldom_look_like_totals(tmp_path):
    generator = np.random.default_rng(1)
    alarms = 0
    for _ in range(200):
        shape = generator.choice([6, 12, 40, 300]), generator.integers(1, 5)
        sizes = generator.gamma(1.5, generator.choice([1, 5, 50]), (shape[0], 1))
        text = pd.DataFrame(generator.poisson(sizes, shape)).add_prefix("y").to_csv(index=False)
        alarms += bool(read_with_notes(tmp_path, text)[1])
    assert alarms <= 1


@pytest.mark.parametrize("before", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_three_levels_of_totals_are_found(tmp_path, seed, before):
    generator = np.random.default_rng(seed)

    def area(level):
        """The rows of an area, and its own counts."""
        if level == 0:
            counts = generator.poisson(generator.gamma(2, [5, 400]))
            return [["village", *counts]], counts
        parts = [area(level - 1) for _ in range(generator.integers(2, 6))]
        counts = sum(part[1] for part in parts)
        rows = [row for part in parts for row in part[0]]
        own = [["larger", *counts]]
        return (own + rows if before else rows + own), counts

    written = pd.DataFrame(area(3)[0], columns=["kind", "y", "x"])
    table, _ = read_with_notes(tmp_path, written.to_csv(index=False), totals="drop")
    assert table.to_numpy().tolist() == written[written["kind"] == "village"].to_numpy().tolist()


def long_table(generator, mean=40, areas=("AT", "BE", "CZ"), years=(2019, 2020)):
    """Deaths by area, sex and year."""
    keys = pd.MultiIndex.from_product([areas, ["M", "F"], years], names=["geo", "sex", "year"])
    return pd.DataFrame({"deaths": generator.poisson(mean, len(keys))}, keys).reset_index()


def with_total(table, column, code, parts=None):
    """The table under the sums over one column, or over some of its codes."""
    others = [name for name in table if name not in (column, "deaths")]
    summed = table if parts is None else table[table[column].isin(parts)]
    totals = summed.groupby(others, sort=False, as_index=False)["deaths"].sum()
    return pd.concat([totals.assign(**{column: code}), table])[list(table)]


def rows_of(table):
    return sorted(table.fillna("").astype(str).to_numpy().tolist())


@pytest.mark.parametrize("mean", [4, 40, 40_000])
@pytest.mark.parametrize("order", ["by area", "by sex", "shuffled"])
@pytest.mark.parametrize("codes", [("T", "M", "F"), (9, 1, 2), ("", "M", "F")])
def test_a_code_for_a_total_is_found_by_arithmetic(tmp_path, mean, order, codes):
    parts = long_table(np.random.default_rng(0), mean)
    parts["sex"] = parts["sex"].map({"M": codes[1], "F": codes[2]})
    written = with_total(parts, "sex", codes[0])
    if order == "by area":
        written = written.sort_values("geo", kind="stable")
    elif order == "shuffled":
        written = written.sample(frac=1, random_state=1)
    table, notes = read_with_notes(tmp_path, written.to_csv(index=False), totals="drop")
    assert rows_of(table) == rows_of(parts)
    assert f"'sex' is '{codes[0]}'" in notes
    table, notes = read_with_notes(tmp_path, written.to_csv(index=False))
    assert len(table) == len(written) and 'totals="drop"' in notes


@pytest.mark.parametrize("seed", range(4))
def test_totals_in_several_columns_of_codes_beside_names_flags_and_rates(tmp_path, seed):
    generator = np.random.default_rng(seed)
    areas = ["DE1", "DE2", "DE3", "FR1", "FR2", "MT"]
    parts = long_table(generator, 300, areas, range(2016, 2021))
    written = with_total(with_total(parts, "geo", "DE", areas[:3]), "geo", "FR", areas[3:5])
    written = with_total(with_total(written, "geo", "EU", areas), "sex", "T")
    written = written.sample(frac=1, random_state=seed)
    written["name"] = "Land " + written["geo"]
    written["rate"] = generator.gamma(5, size=len(written)).round(2)
    written["flag"] = generator.choice(["", "p", "e"], len(written), p=[0.8, 0.1, 0.1])
    for content in (written.to_csv(index=False), written.to_parquet(index=False)):
        table, _ = read_with_notes(tmp_path, content, totals="drop")
        assert rows_of(table[list(parts)]) == rows_of(parts)


def test_a_coded_total_with_no_parts_is_kept_and_named(tmp_path):
    written = with_total(long_table(np.random.default_rng(0)), "sex", "T")
    content = written.to_csv(index=False) + "DK,T,2019,71\nDK,T,2020,93\n"
    table, notes = read_with_notes(tmp_path, content, totals="drop")
    assert table.query("sex == 'T'")["deaths"].tolist() == [71, 93]
    assert "'DK, T, 2019, 71'" in notes and "no rows that break it down" in notes


def country(generator, mean, layout, columns=1):
    """Rows of a kind and its counts. The west is broken down by town, and again by board."""

    def leaves(kind, size):
        scale = generator.gamma(4, mean / 4, (size, 1))
        return [(kind, each) for each in 1 + generator.poisson(scale, (size, columns))]

    def total(kind, rows):
        return kind, sum(counts for name, counts in rows if name in ("district", "town"))

    east = []
    for _ in range(4):
        rows = leaves("district", generator.integers(2, 5))
        if layout != "flat regions":
            county = leaves("district", generator.integers(2, 6))
            rows += [total("county", county), *county]
        east += [total("region", rows), *rows]
    towns = leaves("town", 7)
    boards = [total("board", towns[start::3]) for start in range(3)]
    heads = [total("ALL", east + towns), total("EAST", east), total("WEST", towns)]
    return {
        "flat regions": heads + east + towns + boards,
        "summary first": heads + east + towns + boards,
        "boards first": heads + east + boards + towns,
        "repeated heading": [*heads, *east, heads[2], *towns, heads[2], *boards],
        "no grand total": heads[1:] + east + towns + boards,
        "in place": [heads[0], heads[2], *towns, *boards, heads[1], *east],
        "summary last": east + towns + boards + heads,
        "upside down": (heads + east + towns + boards)[::-1],
    }[layout]


def as_text(rows):
    names = "".join(f",y{column}" for column in range(len(rows[0][1])))
    lines = (f"{kind} {at},{','.join(map(str, y))}\n" for at, (kind, y) in enumerate(rows))
    return f"area{names}\n" + "".join(lines)


HIERARCHIES = [
    "flat regions",
    "summary first",
    "boards first",
    "repeated heading",
    "no grand total",
    "in place",
    "summary last",
    "upside down",
]


@pytest.mark.parametrize(("mean", "columns"), [(2000, 1), (40, 3)])
@pytest.mark.parametrize("layout", HIERARCHIES)
def test_nested_totals_and_second_breakdowns_all_go(tmp_path, layout, mean, columns):
    rows = country(np.random.default_rng(0), mean, layout, columns)
    table, notes = read_with_notes(tmp_path, as_text(rows), totals="drop")
    assert table["y0"].tolist() == [y[0] for kind, y in rows if kind in ("district", "town")]
    assert "may not have been found" not in notes


def test_a_shuffled_hierarchy_is_solved_from_many_columns(tmp_path):
    generator = np.random.default_rng(0)
    rows = country(generator, 500, "flat regions", columns=20)
    rows = [rows[at] for at in generator.permutation(len(rows))]
    table, _ = read_with_notes(tmp_path, as_text(rows), totals="drop")
    assert table["y0"].tolist() == [y[0] for kind, y in rows if kind in ("district", "town")]


def test_totals_whose_parts_are_not_found_are_named(tmp_path):
    generator = np.random.default_rng(0)
    rows = country(generator, 2000, "flat regions")
    table, notes = read_with_notes(
        tmp_path, as_text(rows[:3] + rows[3:][::-1][4:-1]), totals="drop"
    )
    assert "EAST 1" in table["area"].tolist()
    assert "Check the largest: line 3 ('EAST 1" in notes or "largest: line 2 ('ALL" in notes

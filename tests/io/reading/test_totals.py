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

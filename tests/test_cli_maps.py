"""Districts at the command line: files of neighbours and shapes in, and a map out."""

import json
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from areas import COUNT, MATRIX, POINTS, SHAPES, TABLE, morans_i, named_forms
from numpy.testing import assert_allclose

import bayescount as bc
from bayescount.cli import main

PLAIN = ["fit", "areas.csv", "cases ~ 1", "--family", "poisson", "--exposure", "people"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """A table, its GAL file and its shapes, each in an order of its own."""
    monkeypatch.chdir(tmp_path)
    is_small = TABLE.cases < 15
    ends = {"low": TABLE.cases.mask(is_small, 0), "high": TABLE.cases.mask(is_small, 14)}
    TABLE.join(POINTS).assign(**ends).sort_values("people").to_csv("areas.csv", index=False)
    named_forms(list(map("{:06}".format, TABLE.code)), range(COUNT), tmp_path)
    SHAPES[["name", "geometry"]].sort_values("name").to_file("areas.geojson")
    pd.DataFrame(MATRIX, TABLE.name, TABLE.name).to_csv("matrix.csv")


@pytest.mark.parametrize("file", ["a.GAL", "a.gwt", "a.adj", "matrix.csv", "areas.geojson"])
def test_each_file_of_neighbours(file, capsys):
    assert main([*PLAIN, "--neighbours", file, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["spatial_test"]
    assert found["statistic"] == pytest.approx(morans_i())


def test_smoothed_risks_of_suppressed_cells_are_drawn_on_their_shapes(capsys, monkeypatch):
    figures = []
    monkeypatch.setattr(plt, "close", lambda *_: figures.append(plt.gcf()))
    flags = "--censored high --neighbours a.GAL --spatial name --shapes areas.geojson --map a.png"
    command = [*PLAIN[:2], "low ~ (1 | name)", *PLAIN[3:], *flags.split(), "--risks", "--json"]
    assert main(command) == 0
    risks = {row["name"]: row["risk"] for row in json.loads(capsys.readouterr().out)["risks"]}

    table, neighbours = bc.read_table("areas.csv").sort_values("name"), {"name": SHAPES}
    options = {"exposure": "people", "censored": "high", "neighbours": neighbours}
    expected = bc.Model("low ~ (1 | name)", table, "poisson", **options).fit_mle().relative_risks()
    assert_allclose([risks[name] for name in expected.index], expected.risk, rtol=1e-5)
    ax, bar = figures[0].axes
    polygons, colours = ax.collections[0], bar._colorbar
    for name, point in zip(TABLE.name, POINTS.to_numpy(), strict=True):
        at = np.argmax([path.contains_point(point) for path in polygons.get_paths()])
        assert_allclose(polygons.get_facecolors()[at], colours.cmap(colours.norm(risks[name])))
    assert plt.imread("a.png").std() > 0.05


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--map a.png", "needs --shapes FILE or --coordinates"),
        ("--map a.txt --shapes areas.geojson", "names a picture"),
        ("--shapes areas.geojson", "goes with --map"),
        ("--map-by code", "go with --map"),
        ("--map a.png --shapes a.GAL", "cannot be read as shapes"),
        ("--map a.png --shapes absent.shp", "no file"),
        ("--report areas.geojson --shapes areas.geojson", "would overwrite"),
        ("--map no/a.png --coordinates lon lat", "Cannot write"),
        ("--map a.png --coordinates lon lat --map-of risky", "Did you mean 'risk'"),
    ],
)
def test_a_map_that_cannot_be_drawn_is_refused_in_one_line(flags, message, capsys):
    assert main([*PLAIN, *flags.split()]) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_codes_as_text_and_labels_filled_down(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("zone,code,y\nA,1.1,3\n,1.10,5\nB,1.1,4\n,1.10,9\n")
    flags = "--family poisson --text code --fill-down zone --json"
    assert main(["fit", "a.csv", "y ~ zone + C(code)", *flags.split()]) == 0
    assert "beta_y[C(code)[T.1.10]]" in json.loads(capsys.readouterr().out)["params"]


def test_a_terminal_shows_each_warning_once(tmp_path):
    (tmp_path / "a.csv").write_text("area,cases\nA,-\nB,5\nC,-\nD,9\nE,-\nF,4\n")
    command = [sys.executable, "-m", "bayescount", "fit", "a.csv", "cases ~ 1"]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    shown = subprocess.run([*command, "--family", "poisson", "--missing", "drop"], **streams).stdout
    assert (shown.count("dash="), shown.count("Dropped 3"), shown.count("Intercept")) == (1, 1, 1)


@pytest.mark.slow
def test_the_report_draws_the_risks_on_shapes(tmp_path):
    assert main([*PLAIN, "--shapes", "areas.geojson", "--report", "a.html"]) == 0
    assert "<figcaption>Relative risks." in (tmp_path / "a.html").read_text("utf-8")

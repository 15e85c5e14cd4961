"""The command line."""

import io
import json
import os
import re
import subprocess
import sys
from contextlib import redirect_stdout

import pytest
from cases import CRABS, FITS, JOINT, messy_counts, model_for, reference_model

import bayescount as bc
from bayescount.cli import main


@pytest.fixture
def file(crabs, tmp_path):
    crabs.to_csv(tmp_path / "crabs.csv", sep=";", decimal=",", index=False)
    return str(tmp_path / "crabs.csv")


def test_demo(capsys):
    assert main(["demo"]) == 0
    output = capsys.readouterr().out
    assert "21.793" in output
    assert re.search(r"MLE +SE .* MAP +posterior", output)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_results_print_readably_on_a_legacy_console(encoding, hiv_fits):
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    accented = messy_counts().replace({"g": {"b": "Besançon", "c": "北京"}})
    with redirect_stdout(console):
        print(*hiv_fits, hiv_fits[0].lr_test("tau"), bc.explore("y1 + y2 ~ g", accented))
        print(model_for("hurdle_poisson", accented, "g").fit_mle())
    console.seek(0)
    text = console.read()
    assert "chi" in text
    assert "?" not in text
    assert set(re.findall(r"\\[xu]\w{2,4}", text)) == {"\\u5317", "\\u4eac"}


@pytest.mark.slow
def test_the_demo_runs_cleanly_on_a_legacy_console(tmp_path):
    """ArviZ 0.23 prints its notice once a day, unless the cache folder is new."""
    environment = os.environ | {"PYTHONIOENCODING": "cp1252", "XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-m", "bayescount", "demo"]
    run = subprocess.run(command, capture_output=True, encoding="cp1252", env=environment)
    assert run.returncode == 0
    assert "?" not in run.stdout
    assert run.stderr.splitlines() == ["Sampling the posterior. A first run also compiles it."]


def test_warnings_from_reading_reach_the_summary_the_json_and_the_report(tmp_path, capsys):
    file, page = tmp_path / "a.csv", tmp_path / "a.html"
    file.write_text("area,cases\nA,-\nB,5\nC,-\nD,9\nE,-\nF,4\n")
    command = ["fit", str(file), "cases ~ 1", "--family", "poisson", "--missing", "drop"]
    main([*command, "--report", str(page)])
    assert "On reading the file" in capsys.readouterr().out
    assert "On reading the file" in page.read_text("utf-8")
    main([*command, "--json"])
    assert "dash" in json.loads(capsys.readouterr().out)["notes"][0]
    main([*command, "--json", "--dash", "zero"])
    assert json.loads(capsys.readouterr().out)["params"]["beta_cases[Intercept]"] == pytest.approx(
        1.098612
    )


def test_json_gives_the_reference_fit(file, capsys):
    entry = FITS["crabs-zip"]
    assert main(["fit", file, *entry["formula"], "--family", "zip", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["nobs"], found["converged"]) == (173, True)
    assert found["llf"] == pytest.approx(entry["llf"], abs=1e-5)
    assert found["bse"] == pytest.approx(entry["bse"], rel=1e-3)


def test_json_stays_valid_on_the_boundary(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("y\n" + "2\n3\n4\n" * 10)
    main(["fit", str(tmp_path / "a.csv"), "y ~ 1", "--family", "nb", "--json"])
    assert json.loads(capsys.readouterr().out)["bse"]["alpha"] is None


def test_levels_order_a_text_response(tmp_path, capsys):
    messy_counts().to_csv(tmp_path / "a.csv", index=False)
    main(
        ["fit", str(tmp_path / "a.csv"), "g ~ x", "--family", "ordered_probit", "--levels", "c,a,b"]
    )
    assert "cut[a|b]" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["width ~ dark", "--family", "nb"], "'width' has 28.3 in row 1"),
        (["satellites ~ girth", "--family", "nb"], "Unknown column 'girth'"),
        ([CRABS, "--family", "normal"], "Unknown family 'normal'"),
        ([CRABS], "--family"),
    ],
)
def test_bad_input_is_one_line_and_a_failing_status(file, arguments, message):
    run = subprocess.run(
        [sys.executable, "-m", "bayescount", "fit", file, *arguments],
        capture_output=True,
        text=True,
    )
    assert (run.returncode, run.stdout) == (2, "")
    [line] = run.stderr.splitlines()
    assert message in line


def test_the_report_never_replaces_the_data(file, capsys):
    assert main(["fit", file, CRABS, "--family", "nb", "--report", file]) == 2
    assert len(bc.read_table(file)) == 173


def test_a_bayesian_report_is_one_self_contained_page(file, tmp_path, capsys):
    page = tmp_path / "out.html"
    assert (
        main(
            [
                "fit",
                file,
                CRABS,
                "--family",
                "nb",
                "--bayes",
                "--seed",
                "1",
                "--json",
                "--report",
                str(page),
            ]
        )
        == 0
    )
    assert json.loads(capsys.readouterr().out)["posterior"]["alpha"]["r_hat"] < 1.02
    text = page.read_text("utf-8")
    assert re.findall("<h2>(.*?)</h2>", text) == [
        "Before the fit",
        "The fit",
        "Tests",
        "Rate ratios",
        "Diagnostics",
        "Maximum likelihood against the posterior",
    ]
    assert (
        "One unit more of width is associated with a mean of satellites that is 22.2% higher"
        in text
    )
    assert set(re.findall(r'(?:src|href)="(.{10})', text)) == {"data:image"}


def test_a_heading_of_several_lines(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("District,cases,clinics\n,2021,2021\nA,3,10\nB,5,14\nC,4,22\n")
    command = ["fit", str(tmp_path / "a.csv"), "cases ~ 1", "--family", "poisson", "--json"]
    assert main([*command, "--header", "1-2"]) == 0
    assert json.loads(capsys.readouterr().out)["nobs"] == 3


def test_further_tables(tmp_path, capsys, crabs):
    crabs.to_csv(tmp_path / "crabs.csv", index=False)
    words = ["fit", str(tmp_path / "crabs.csv"), "satellites ~ dark", "--family", "nb"]
    words += ["--anova", "--check", "--means", "dark", "--pairwise", "dark"]
    assert main([*words, "--json"]) == 0
    record, means = json.loads(capsys.readouterr().out), crabs.groupby("dark").satellites.mean()
    assert [row["mean"] for row in record["means"]] == pytest.approx(means.tolist())
    assert record["pairwise"][0]["ratio"] == pytest.approx(means[1] / means[0])
    assert record["anova"][0]["statistic"] == pytest.approx(record["lr_test"]["statistic"])
    assert record["check"][0] | {"check": "zeros", "observed": 62} == record["check"][0]
    assert main(words) == 0 and "1 / 0" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("stays-truncated", ["--family", "nb", "--truncated", "1-"]),
        ("crabs-top-coded", ["--family", "nb", "--censored", "high"]),
        ("maternal-mixed-margins", ["--family", "poisson,nb", "--dependence", "frank"]),
    ],
)
def test_ranges_and_dependences(name, flags, tmp_path, capsys):
    reference_model(name).data.to_csv(tmp_path / "a.csv", index=False)
    assert main(["fit", str(tmp_path / "a.csv"), JOINT[name]["formula"], "--json", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["llf"] == pytest.approx(JOINT[name]["llf"], abs=1e-4)

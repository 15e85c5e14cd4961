"""Bad input names its cause, good input of any kind is accepted, and text stays text."""

import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import allowing, messy_counts, model_for
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayescount as bc

DATA = messy_counts(n=60)


def with_value(column, value):
    data = DATA.astype({column: object})
    data.loc[3, column] = value
    return data.infer_objects()


@pytest.mark.parametrize("value", [-1, -0.4, 0.7, 2.5, np.inf, "many", np.nan, 3e9])
def test_a_bad_response_names_column_row_and_value(value):
    with pytest.raises(bc.InputError) as caught:
        bc.Model("y1 + y2 ~ x", with_value("y2", value), "bp")
    assert f"'y2' has {value!r} in row 4 (index 3)" in str(caught.value)


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("y1 ~ xx", DATA, {}, "Unknown column 'xx'. Did you mean 'x'"),
        ("y1 ~ log(tim)", DATA, {}, "Unknown column 'tim'"),
        ("y1 ~ lg(x)", DATA, {}, "Unknown function 'lg'"),
        ("y ~ x", DATA, {}, "Unknown column or parameter 'y'"),
        ("y1 ~ x", DATA, {"family": "poison"}, "Unknown family 'poison'. Did you mean 'poisson'"),
        ("y1 ~ x", DATA, {"family": "bp"}, "two responses"),
        ("y1 + y2 ~ x", DATA, {}, "one response"),
        ("y1 ~ x", DATA, {"rates": "total"}, "rates='total' applies to"),
        (["y1 ~ x", "omega ~ x"], DATA, {}, "'omega'"),
        ("y1 ~ x | g", DATA, {}, "own formula in a list"),
        ("y1 ~ (x", DATA, {}, "Cannot read the formula"),
        ("log(y1) ~ x", DATA, {}, "Only column names"),
        ("y1 ~ x:offset(time)", DATA, {}, "term of its own"),
        ("y1 ~ log(x)", DATA, {}, r"log\(x\) is nan in row 2"),
        ("y1 ~ x", with_value("x", np.inf), {}, "'x' has inf in row 4"),
        ("y1 ~ x", with_value("x", "n/a"), {}, "'x' has 'n/a' in row 4.*numbers as text"),
        ("y1 ~ x", DATA.astype({"x": str}), {}, "numbers as text"),
        ("y1 ~ g", with_value("g", None), {}, "missing='drop'"),
        ("y1 ~ x + z", DATA.assign(z=2 * DATA.x + 1), {}, "z duplicates.*x"),
        ("y1 ~ x + z", DATA.assign(z=0.1), {}, "z is constant"),
        ("y1 ~ x + z", DATA.assign(z="same"), {}, "z is constant"),
        ("y1 ~ z", DATA.assign(z=pd.Timestamp("2020")), {}, "Convert it"),
        ("y1 ~ x + time", DATA.head(3), {}, r"more parameters \(4\) than rows \(3\)"),
        ("y1 ~ x", DATA.assign(y1=0), {}, "'y1' is all zeros"),
        ("y1 ~ x", DATA.head(0), {}, "no rows"),
        ("y1 ~ x", "file.csv", {}, "read_table"),
        ("y1 ~ x", pd.concat([DATA, DATA.x], axis=1), {}, "several columns named 'x'"),
        ("y1 ~ x", with_value("time", 0), {"exposure": "time"}, "greater than 0"),
        ("y1 ~ x", DATA, {"exposure": 2.0}, "name of a column"),
        ("y1 ~ x", DATA, {"weights": "time"}, "frequency weight must be a whole number"),
        ("y1 + y2 ~ x", DATA, {"family": "bp", "exposure": ["time", None]}, "one exposure"),
        ("g ~ x", DATA, {"family": "ordered_probit"}, "no order.*pd.Categorical"),
        ("y1 ~ C(g, levels=['a', 'b'])", DATA, {}, "outside of the nominated levels"),
        ("y1 ~ x", DATA, {"priors": "vague"}, "priors must be"),
        ("y1 ~ x", DATA, {"priors": {"tau": "flat"}}, "Unknown parameter in priors 'tau'"),
        ("y1 + y2 ~ 1", DATA.assign(y1=10**7, y2=10**7), {"family": "bgp"}, "limit of 1,000,000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_models_name_the_cause(formula, data, options, message):
    with pytest.raises(bc.InputError, match=message):
        bc.Model(formula, data, **{"family": "nb", **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "irls"}, "Unknown method"),
        ({"method": "em"}, "exists for"),
        ({"start": [1, 2]}, "Give 3 finite numbers"),
        ({"start": {"alpha": -1}}, "alpha = -1 is outside"),
        ({"maxiter": 0}, "maxiter"),
        ({"tol": -1}, "tol"),
        ({"cov_type": "quasi"}, "poisson only"),
        ({"cov_type": "cluster"}, "groups="),
    ],
)
def test_bad_options_name_the_cause(options, message):
    with pytest.raises(bc.InputError, match=message):
        model_for("nb", DATA).fit_mle(**options)


@pytest.mark.parametrize(
    "terms",
    [
        "name",
        "C(number)",
        "C(number // 2)",
        "x:name",
        "C(number % 90):C(number % 91)",
        "poly(x, 5000)",
    ],
)
def test_an_id_taken_as_a_category_is_refused_before_it_is_expanded(terms):
    n = 200_000  # expanded, this would take 320 GB
    data = pd.DataFrame({"y": np.arange(n) % 5, "number": np.arange(n), "x": np.linspace(0, 1, n)})
    with pytest.raises(bc.InputError, match=r"above the limit of [15],000"):
        bc.Model(f"y ~ {terms}", data.assign(name="p" + data.number.astype(str)), "poisson")


def test_dropping_removes_a_row_from_every_part_and_says_so():
    data = with_value("time", np.nan).assign(y1=DATA.y1.where(DATA.index != 7))
    with pytest.warns(bc.DataWarning, match="Dropped 2 of 60 rows"):
        model = bc.Model(["y1 ~ x", "alpha ~ time"], data, "nb", missing="drop")
    fit = model.fit_mle(cov_type="cluster", groups="g")
    complete = bc.Model(["y1 ~ x", "alpha ~ time"], DATA.drop([3, 7]), "nb")
    assert_allclose(fit.bse, complete.fit_mle(cov_type="cluster", groups="g").bse)
    assert list(fit.predict().index) == list(DATA.drop([3, 7]).index)
    assert "Dropped 2" in str(fit)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda d: pl.from_pandas(d).lazy(),
        pa.Table.from_pandas,
        pd.DataFrame.convert_dtypes,
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype({"y1": float, "g": "category"}),
    ],
)
def test_any_kind_of_table_gives_the_same_fit(convert):
    expected, fit = (model_for("nb", d, "x + g").fit_mle() for d in (DATA, convert(DATA)))
    assert dict(fit.params) == pytest.approx(dict(expected.params))
    assert_allclose(fit.predict(convert(DATA)), expected.predict())


def test_the_callers_table_is_neither_changed_nor_followed():
    data = DATA.set_axis([f"district {i // 2}" for i in range(60)]).copy()
    before, fit = data.copy(), model_for("zip", data, "x + g").fit_mle()
    for table in (fit.predict(), fit.residuals(), fit.influence(), fit.latent(), fit.simulate()):
        assert table.index.equals(data.index)
    assert_frame_equal(data, before)
    data.loc[:, ["y1", "x"]] = 1
    assert_frame_equal(fit.model.data, before[["y1", "x", "g"]])


@pytest.mark.parametrize(
    "name", ["alpha", "tau", "lambda", "my count", "C", "scale", "y", "per/100"]
)
def test_awkward_column_names_work_on_both_sides(name):
    expected = model_for("nb", DATA).fit_mle()
    as_response = bc.Model(f"`{name}` ~ x", DATA.rename(columns={"y1": name}), "nb").fit_mle()
    as_predictor = bc.Model(f"y1 ~ `{name}` + g", DATA.rename(columns={"x": name}), "nb").fit_mle()
    assert as_response.llnull == pytest.approx(expected.llnull)
    assert as_predictor.llf == pytest.approx(model_for("nb", DATA, "x + g").fit_mle().llf)


def test_a_keyword_inside_a_function_says_how():
    data = DATA.rename(columns={"time": "lambda"})
    with pytest.raises(bc.InputError, match=r"Q\('lambda'\)"):
        bc.Model("y1 ~ log(lambda)", data, "nb")
    assert len(bc.Model("y1 ~ log(Q('lambda'))", data, "nb").labels) == 3


def test_users_text_stays_text(tmp_path):
    name, level = "<img src=x> $\\bad{$", "<script>\x1b[2J$x^$"
    data = DATA.rename(columns={"y1": name}).replace({"g": {"b": level}})
    formula = f"`{name}` + y2 ~ x + g"
    with allowing(bc.EstimateWarning):
        fit, explored = bc.Model(formula, data, "bnb").fit_mle(), bc.explore(formula, data)
    bc.report(fit, tmp_path / "page.html")
    shown = [fit, fit.model, explored, fit.wald_test(fit.model.labels[3])]
    for page in [
        (tmp_path / "page.html").read_text("utf-8"),
        *(item._repr_html_() for item in shown),
    ]:
        assert "<script" not in page
        assert "<img src=x" not in page
        assert "&lt;img src=x&gt;" in page
    assert not any("\x1b" in str(item) for item in [*shown, fit.params, fit.conf_int()])
    for ax in (
        bc.plots.estimates(fit),
        bc.plots.effect(fit, "g"),
        bc.plots.exploration(explored)[0],
    ):
        ax.figure.savefig(io.BytesIO())  # raises if a label is parsed as mathematics
    assert "\x1b" not in str(bc.InputError(level))


def test_a_result_survives_pickling():
    fit = model_for("zip", DATA, "center(x) + g").fit_mle()
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).predict(DATA), fit.predict(DATA))


def test_maximum_likelihood_does_not_import_pymc():
    script = """
import sys, bayescount as bc
assert "numpy" not in sys.modules
fit = bc.Model("hiv + aids ~ insured", bc.datasets.load("hiv_aids"), "bpig").fit_mle()
str(fit), fit.predict(), bc.compare_models({"a": fit})
print([name for name in ("pymc", "pytensor", "arviz", "matplotlib") if name in sys.modules])
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.strip() == "[]"


def test_the_tables_ship_with_their_credits():
    sizes = {name: len(bc.datasets.load(name)) for name in bc.datasets.names()}
    assert sizes == {
        "hiv_aids": 35,
        "maternal_infant": 24,
        "horseshoe_crabs": 173,
        "nc_sids": 100,
        "nc_sids_neighbours": 246,
        "central_java_leprosy": 35,
    }
    assert "Agresti" in bc.datasets.describe("horseshoe_crabs")

"""The commands' flags."""

import argparse
import re
from typing import NoReturn

import bayescount as bc
from bayescount.errors import InputError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def _lines(text: str) -> int | tuple[int, ...]:
    """Parse ``--header``: one line number, or the first and the last of several."""
    if not re.fullmatch(r"\(?\d+(\s*[-,:]\s*\d+)?\)?", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a line, such as 3, or lines, as 2-4")
    numbers = tuple(map(int, re.findall(r"\d+", text)))
    return numbers if len(numbers) > 1 else numbers[0]


def _count_range(text: str) -> tuple[int | None, ...]:
    if not (found := re.fullmatch(r"\(?(\d{0,9}|None)\s*[-,:]\s*(\d{0,9}|None|inf)\)?", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a range, such as 1- or 0-10")
    return tuple(int(end) if end.isdigit() else None for end in found.groups())


def _integration(text: str) -> str | int:
    return int(text) if re.fullmatch(r"[0-9]{1,9}", text) else text


def _steps(text: str) -> int:
    if not re.fullmatch(r"[1-9][0-9]{0,8}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of steps, such as 12")
    return int(text)


def command_parser() -> argparse.ArgumentParser:
    """The parser of both commands. It raises `InputError` for bad arguments."""
    parser = _Parser(prog="bayescount", description="Regression on counts and pairs of counts.")
    parser.add_argument("--version", action="version", version=bc.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit the HIV/AIDS table by MLE, MAP and NUTS")
    # Without abbreviations, a new flag can never break a command that works today.
    fit = commands.add_parser("fit", help="fit a model to a file", allow_abbrev=False)
    fit.add_argument(
        "file",
        metavar="FILE",
        help="text, workbook, Parquet, Stata or SPSS; or a folder of Parquet files, for Dask",
    )
    fit.add_argument("formula", metavar="FORMULA", nargs="+", help="such as 'y ~ x' 'omega ~ z'")
    fit.add_argument(
        "--family", required=True, metavar="NAME", help="such as poisson, nb, zip, bp or bpig"
    )
    fit.add_argument("--bayes", action="store_true", help="add the MAP and the posterior")
    fit.add_argument("--json", action="store_true", help="print one JSON object")
    fit.add_argument("--report", metavar="OUT.html", help="write a one-page report")
    analysis = fit.add_argument_group("further tables, of the maximum-likelihood fit")
    analysis.add_argument("--anova", action="store_true", help="a test of each term")
    analysis.add_argument("--check", action="store_true", help="the data beside simulated tables")
    analysis.add_argument("--means", metavar="PREDICTOR", help="adjusted means")
    analysis.add_argument("--pairwise", metavar="PREDICTOR", help="its levels, pair by pair")
    bayes = fit.add_argument_group("further tables, of the posterior; each implies --bayes")
    bayes.add_argument("--bayes-factor", action="store_true", help="against no slopes")
    bayes.add_argument("--sensitivity", action="store_true", help="to the prior, by power-scaling")
    bayes.add_argument("--loo", action="store_true", help="with refits where Pareto k is high")
    bayes.add_argument("--prior-check", action="store_true", help="the data beside the prior's")
    time = fit.add_argument_group("counts over time")
    time.add_argument("--time", metavar="COLUMN", help="numbers, dates, or text such as 2020-W14")
    time.add_argument("--series", metavar="COLUMN", help="separates several series")
    time.add_argument("--forecast", type=_steps, metavar="N", help="N steps, with 95%% intervals")
    time.add_argument("--future", metavar="FILE", help="the predictors at the times to forecast")
    time.add_argument("--lags", type=int, metavar="L", help="for --cov-type hac (Newey-West)")
    places = fit.add_argument_group("districts on a map")
    places.add_argument("--coordinates", nargs=2, metavar=("X", "Y"), help="adds Moran's test")
    places.add_argument(
        "--neighbours",
        metavar="FILE",
        help="for that test, or for nearby() and ar1(spatial=True): pairs of areas, a matrix, "
        "a GAL, GWT or INLA file, or polygons",
    )
    places.add_argument(
        "--spatial", metavar="COLUMN", help="makes (1 | COLUMN) a BYM2 effect on those"
    )
    places.add_argument("--risks", action="store_true", help="each area's relative risk")
    places.add_argument("--shapes", metavar="FILE", help="polygons, for --map and --report")
    places.add_argument("--map", metavar="OUT.png", help="draw on the shapes or the coordinates")
    places.add_argument("--map-of", metavar="LABEL", help="risk (default), residual, mean, ...")
    places.add_argument("--map-by", metavar="COLUMN", help="a panel for each of its values")
    places.add_argument("--local", action="store_true", help="fit around each of the coordinates")
    places.add_argument("--kernel", default="bisquare", help="bisquare (default) or gaussian")
    places.add_argument("--bandwidth", type=float, help="nearest rows (default: the best by AICc)")
    places.add_argument("--fixed", action="store_true", help="the bandwidth is a distance")
    places.add_argument("--distance", help="euclidean or great_circle")
    model = fit.add_argument_group("model")
    model.add_argument("--exposure", metavar="COLUMN", help="or an expression: scales each rate")
    model.add_argument(
        "--offset", metavar="COLUMN", help="or one like 'log(t)': adds to the log rate"
    )
    model.add_argument("--weights", metavar="COLUMN", help="frequencies")
    model.add_argument("--rates", default="component", help="component (default) or total")
    model.add_argument("--missing", default="raise", help="raise (default) or drop")
    model.add_argument("--levels", metavar="LOW,...,HIGH", help="the order of an ordinal response")
    model.add_argument(
        "--method", default="auto", help="auto (default), newton-raphson, em, bfgs or nelder-mead"
    )
    model.add_argument(
        "--cov-type",
        default="observed",
        help="observed (default), robust, cluster, hac, quasi or complete",
    )
    model.add_argument("--groups", metavar="COLUMN", help="the clusters, for --cov-type cluster")
    model.add_argument(
        "--integration",
        type=_integration,
        default="auto",
        help="of group effects such as (1 | g): auto (default), laplace, or a number of nodes",
    )
    model.add_argument(
        "--dependence",
        help="gaussian, frank, sarmanov or none: joins counts of one family, or of two as nb,zip",
    )
    model.add_argument(
        "--truncated",
        type=_count_range,
        metavar="LOW-HIGH",
        help="the counts that can be observed, such as 1- for no zeros",
    )
    model.add_argument("--censored", metavar="COLUMN", help="the upper end of each count")
    model.add_argument("--priors", help="shrinkage, independent or flat, in place of the default")
    model.add_argument("--sampler", help="nuts, or laplace, which is the default on Dask")
    model.add_argument("--scheduler", metavar="ADDRESS", help="Dask's (default: a local cluster)")
    model.add_argument("--draws", type=int, default=1000, help="per chain (default 1000)")
    model.add_argument("--seed", type=int, help="makes --bayes repeatable")
    reading = fit.add_argument_group("reading, where the file leaves it open")
    reading.add_argument("--sep", help="the separator, such as ';' or tab")
    reading.add_argument("--decimal", help="the decimal mark, '.' or ','")
    reading.add_argument("--encoding", help="such as cp1252")
    reading.add_argument("--sheet", help="a workbook's sheet, by name or number")
    reading.add_argument(
        "--header", type=_lines, metavar="LINE", help="the line of the column names, or as 2-4"
    )
    reading.add_argument("--dash", default="missing", help="'-' is missing (default) or zero")
    reading.add_argument(
        "--totals", default="warn", help="rows that sum others: warn (default), drop or keep"
    )
    reading.add_argument(
        "--text", action="append", metavar="COLUMN", help="keep it as text; can be repeated"
    )
    reading.add_argument(
        "--fill-down",
        action="append",
        metavar="COLUMN",
        help="repeat its labels in the empty cells below them; can be repeated",
    )
    return parser

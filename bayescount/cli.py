"""The command line: ``bayescount demo`` and ``bayescount fit``."""

import argparse
import json
import math
import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

import bayescount as bc
from bayescount.errors import InputError, listing, printable, unknown

_DEMO_FORMULA = "hiv + aids ~ age_25_29 + low_education + condom_use + counselling + insured"
_READING = ("sep", "decimal", "encoding", "sheet", "header", "dash", "totals")
_MODELLING: tuple[str, ...] = ("exposure", "offset", "weights", "rates", "missing", "dependence")
_MODELLING += ("truncated", "censored", "priors")
_FITTING = ("method", "cov_type", "groups", "integration")
_BAYESIAN = ("bayes", "bayes_factor", "sensitivity", "loo", "prior_check")
_HEADINGS = {
    "mle": "MLE",
    "mle_se": "SE",
    "mle_lower": "2.5%",
    "mle_upper": "97.5%",
    "map": "MAP",
    "posterior_mean": "posterior",
    "posterior_sd": "SD",
    "posterior_lower": "2.5%",
    "posterior_upper": "97.5%",
    "map_distance": "MAP gap",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def _lines(text: str) -> int | tuple[int, ...]:
    """One line, or a first and a last."""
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


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="bayescount", description="Regression on counts and pairs of counts.")
    parser.add_argument("--version", action="version", version=bc.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit the HIV/AIDS table by MLE, MAP and NUTS")
    # Without abbreviations, a new flag can never break a command that works today.
    fit = commands.add_parser("fit", help="fit a model to a file", allow_abbrev=False)
    fit.add_argument("file", metavar="FILE", help="text, workbook, Parquet, Stata or SPSS")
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
        help="observed (default), robust, cluster, quasi or complete",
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
    return parser


def _posterior(
    model: Any, seed: int | None, draws: int = 1000, integration: str | int | None = "auto"
) -> tuple[Any, Any]:
    """The MAP, unless `integration` is None, and the posterior."""
    print("Sampling the posterior. A first run also compiles it.", file=sys.stderr, flush=True)
    mode = None if integration is None else model.fit_map(integration=integration)
    return mode, model.sample(draws, random_seed=seed, progressbar=sys.stderr.isatty())


def _side_by_side(mle: Any, mode: Any, posterior: Any) -> Any:
    from bayescount.support.display import Summary

    table, checks = bc.compare_estimates(mle, mode, posterior), posterior.summary()
    legend = (
        "'posterior' is the posterior mean, and 'MAP gap' is the MAP's distance from the MLE in "
        f"SEs. The largest R-hat is {checks['r_hat'].max():.3f}, and the smallest bulk ESS "
        f"{checks['ess_bulk'].min():.0f}."
    )
    own = [*table.notes, *(mode.notes if mode else []), *posterior.notes]
    notes = [note for note in dict.fromkeys(own) if note not in mle.notes]
    return Summary("MLE, MAP and posterior", [table.rename(columns=_HEADINGS), legend, *notes])


def _demo() -> int:
    model = bc.Model(_DEMO_FORMULA, bc.datasets.load("hiv_aids"), "bpig")
    mle = model.fit_mle()
    print("New HIV and AIDS cases in 35 districts of East Java, 2012 (Wijaya 2017).\n")
    print(mle, mle.lr_test(), sep="\n\n", end="\n\n", flush=True)
    print(_side_by_side(mle, *_posterior(model, seed=1)))
    return 0


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if hasattr(value, "columns"):
        value = value.to_dict("index")
    if hasattr(value, "items"):
        return {key: _plain(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _records(table: Any) -> list[Any]:
    """A table's rows, with its index as text."""
    keys = table.index.to_frame(index=False).astype(str).to_dict("records")
    return [key | _plain(row) for key, row in zip(keys, table.to_dict("records"), strict=True)]


def _further_tables(mle: Any, options: dict[str, Any]) -> dict[str, Any]:
    from bayescount.mle.term_tests import fitting_test
    from bayescount.results.base import fit_of

    scale = "difference" if fit_of(mle).design.family.ordinal else "ratio"
    makers = {
        "anova": lambda: mle.anova(fitting_test(mle.cov_type)),
        "check": mle.check,
        "means": lambda: mle.means(options["means"]),
        "pairwise": lambda: mle.pairwise(options["pairwise"], scale=scale),
    }
    return {name: make() for name, make in makers.items() if options[name]}


def _posterior_tables(posterior: Any, options: dict[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Each table that was asked for, as it prints and as a record."""
    from bayescount.support.compat import elpd_parts
    from bayescount.support.display import Summary

    found, seed = dict[str, tuple[Any, Any]](), options["seed"] or 0
    if options["prior_check"]:
        prior = posterior.model.sample_prior(options["draws"], seed)
        found["prior_check"] = prior, _records(prior.check())
    if options["sensitivity"]:
        table = posterior.prior_sensitivity()
        found["sensitivity"] = Summary("Sensitivity to the prior", [table]), table
    if options["loo"]:
        loo = posterior.loo(refit=True, random_seed=seed)
        terms, effective = elpd_parts(loo)
        facts = {"elpd_loo": float(terms.sum()), "se": float(loo.se), "p_loo": float(effective)}
        facts["refitted"] = len(loo.refitted)
        found["loo"] = Summary("Leave-one-out cross-validation", [facts]), facts
    if options["bayes_factor"]:
        factor = bc.bayes_factor(posterior, random_seed=seed)
        names = ("factor", "log", "se", "sensitivity", "notes")
        found["bayes_factor"] = factor, {name: getattr(factor, name) for name in names}
    return found


def _as_json(
    mle: Any, mode: Any, posterior: Any, tables: dict[str, Any], records: dict[str, Any]
) -> str:
    names = "params bse pvalues llf aic aicc bic nobs converged boundary unbounded notes".split()  # noqa: SIM905
    record = {"family": mle.model.family, **{name: getattr(mle, name) for name in names}}
    record["conf_int"] = mle.conf_int()
    with suppress(InputError):  # no slopes, no intercept, or no convergence
        test = mle.lr_test()
        record["llnull"] = mle.llnull
        record["lr_test"] = {"statistic": test.statistic, "df": test.df, "pvalue": test.pvalue}
    if mle.integration:
        record["integration"] = mle.integration
        record["group_effects"] = _records(mle.group_effects())
    record |= {name: _records(table) for name, table in tables.items()}
    if posterior:
        record |= {
            "map": mode.params if mode else None,
            "map_notes": mode.notes if mode else [],
            "posterior": posterior.summary(),
            "posterior_notes": posterior.notes,
            "disagreements": bc.compare_estimates(mle, mode, posterior).notes,
        }
    return json.dumps(_plain(record | records), indent=2)


def _order_levels(data: Any, formula: str, levels: str) -> Any:
    import pandas as pd

    from bayescount.design.formulas.grammar import targets_of

    name = targets_of(formula, frozenset(data.columns))[0]
    order = [level.strip() for level in levels.split(",")]
    if name not in data:
        raise unknown("column", name, data.columns)
    values = data[name].map(
        lambda v: f"{v:.15g}" if isinstance(v, float) else str(v), na_action="ignore"
    )
    if set(order) != set(values.dropna()) or len(set(order)) < len(order):
        raise InputError(
            f"--levels must list each level of {name!r} once: {listing(values.dropna().unique())}."
        )
    return data.assign(**{name: pd.Categorical(values, order, ordered=True)})


def _fit(options: dict[str, Any]) -> int:
    file, page = options["file"], options["report"]
    data = bc.read_table(file, **{name: options[name] for name in _READING})
    if page and os.path.exists(page) and os.path.samefile(page, file):
        raise InputError("--report names the data file, which it would overwrite.")
    if options["levels"]:
        data = _order_levels(data, options["formula"][0], options["levels"])
    family = options["family"].split(",") if "," in options["family"] else options["family"]
    model = bc.Model(
        options["formula"], data, family, **{name: options[name] for name in _MODELLING}
    )
    is_bayesian = any(options[name] for name in _BAYESIAN)
    if is_bayesian:
        model.describe_priors()  # a family without a posterior is refused before any output
    mle = model.fit_mle(**{name: options[name] for name in _FITTING})
    tables = _further_tables(mle, options)
    if not options["json"]:
        from bayescount.support.display import Summary

        further = (Summary(name.capitalize(), [table]) for name, table in tables.items())
        print(mle, *further, sep="\n\n", flush=True)
    mode, posterior, asked = None, None, {}
    if is_bayesian:
        integration = None if options["priors"] == "shrinkage" else options["integration"]
        mode, posterior = _posterior(model, options["seed"], options["draws"], integration)
        if not options["json"]:
            print(f"\n{_side_by_side(mle, mode, posterior)}", flush=True)
        asked = _posterior_tables(posterior, options)
    if options["json"]:
        print(_as_json(mle, mode, posterior, tables, {n: pair[1] for n, pair in asked.items()}))
    else:
        for shown, _ in asked.values():
            print(f"\n{shown}")
    if page:
        bc.report(mle, page, mode=mode, posterior=posterior)
        print(f"Wrote {printable(page)}", file=sys.stderr)
    return 0 if mle.converged else 1


def _show_warning(message: Any, *details: Any) -> None:
    from bayescount.support.display import encodable

    one_line = printable(" ".join(str(message).split()))
    print(f"warning: {encodable(one_line, sys.stderr)}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, or 1 if the fit did not converge, or 2 for bad input."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", bc.BayesCountWarning)
            warnings.showwarning = _show_warning  # type: ignore[assignment]
            options = vars(_parser().parse_args(arguments))
            return _demo() if options["command"] == "demo" else _fit(options)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141

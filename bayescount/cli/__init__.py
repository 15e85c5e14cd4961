"""The command line: ``bayescount demo`` and ``bayescount fit``."""

import os
import sys
from collections.abc import Collection, Sequence
from itertools import product
from typing import Any

import bayescount as bc
from bayescount.cli.arguments import command_parser
from bayescount.cli.cluster import dask_table
from bayescount.cli.maps import read_map_files, require_map_flags, write_map
from bayescount.cli.output import (
    as_json,
    forecast_table,
    further_tables,
    posterior_tables,
    side_by_side,
    spatial_tables,
)
from bayescount.cli.time import (
    forecast_of,
    read_future,
    require_time_flags,
    spreads_between_neighbours,
)
from bayescount.cli.warned import warnings_on_one_line, without_repeats
from bayescount.errors import InputError, listing, printable, unknown

_DEMO_FORMULA = "hiv + aids ~ age_25_29 + low_education + condom_use + counselling + insured"
_READING = ("sep", "decimal", "encoding", "sheet", "header", "dash", "totals", "text", "fill_down")
_MODELLING: tuple[str, ...] = ("exposure", "offset", "weights", "rates", "missing", "dependence")
_MODELLING += ("truncated", "censored", "priors", "time", "series")
_FITTING = ("method", "cov_type", "groups", "lags", "integration")
_BAYESIAN = ("bayes", "bayes_factor", "sensitivity", "loo", "prior_check")


def _posterior(
    model: Any, seed: int | None, integration: str | int | None = "auto", **settings: Any
) -> tuple[Any, Any]:
    """The MAP and the posterior. The MAP is None if `integration` is None."""
    print("Sampling the posterior. A first run also compiles it.", file=sys.stderr, flush=True)
    mode = None if integration is None else model.fit_map(integration=integration)
    return mode, model.sample(random_seed=seed, progressbar=sys.stderr.isatty(), **settings)


def _demo() -> int:
    model = bc.Model(_DEMO_FORMULA, bc.datasets.load("hiv_aids"), "bpig")
    mle = model.fit_mle()
    print("New HIV and AIDS cases in 35 districts of East Java, 2012 (Wijaya 2017).\n")
    print(mle, mle.lr_test(), sep="\n\n", end="\n\n", flush=True)
    print(side_by_side(mle, *_posterior(model, seed=1)))
    return 0


def _as_text(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _order_levels(data: Any, formula: str, levels: str) -> Any:
    import pandas as pd

    from bayescount.design.formulas.grammar import targets_of

    name = targets_of(formula, frozenset(data.columns))[0]
    order = [level.strip() for level in levels.split(",")]
    if name not in data.columns:
        raise unknown("column", name, data.columns)
    meta = {} if isinstance(data, pd.DataFrame) else {"meta": (name, object)}
    values = data[name].map(_as_text, na_action="ignore", **meta)
    seen = list(values.dropna().unique())
    if set(order) != set(seen) or len(set(order)) < len(order):
        raise InputError(f"--levels must list each level of {name!r} once: {listing(seen)}.")
    return data.assign(**{name: values.astype(object).astype(pd.CategoricalDtype(order, True))})


def _require_consistent(options: dict[str, Any]) -> None:
    """Refuse a flag without another that it needs, and output that would replace an input."""
    if options["local"] and not options["coordinates"]:
        raise InputError("--local needs --coordinates X Y.")
    if not options["local"] and (options["bandwidth"] or options["fixed"] or options["distance"]):
        raise InputError("--bandwidth, --fixed and --distance go with --local.")
    if options["spatial"] and not options["neighbours"]:
        raise InputError("--spatial needs --neighbours FILE.")
    require_map_flags(options)
    require_time_flags(options)
    for flag, read in product(("report", "map"), ("file", "neighbours", "shapes", "future")):
        paths = options[flag], options[read]
        if all(path and os.path.exists(path) for path in paths) and os.path.samefile(*paths):
            raise InputError(f"--{flag} names the data file, which it would overwrite.")


def _read_and_fit(options: dict[str, Any], warned: Collection[str]) -> int:
    _require_consistent(options)
    file = options["file"]
    options |= read_map_files(options) | {"future": read_future(options)}
    if not options["scheduler"] and not os.path.isdir(file):
        data = bc.read_table(file, **{name: options[name] for name in _READING})
        return _fit(data, options, warned)
    defaults = {"dash": "missing", "totals": "warn"}
    if given := [
        f"--{name.replace('_', '-')}" for name in _READING if options[name] != defaults.get(name)
    ]:
        raise InputError(f"{listing(given)}: Dask reads Parquet files as they are.")
    with dask_table(file, options["scheduler"]) as data:
        return _fit(data, options | {"sampler": options["sampler"] or "laplace"}, warned)


def _fit(data: Any, options: dict[str, Any], warned: Collection[str]) -> int:
    """Fit the model, print its tables without the notes already `warned` of, and give a status."""
    page = options["report"]
    if options["levels"]:
        data = _order_levels(data, options["formula"][0], options["levels"])
    family = options["family"].split(",") if "," in options["family"] else options["family"]
    settings = {name: options[name] for name in _MODELLING}
    if options["spatial"]:
        settings["neighbours"] = {options["spatial"]: options["neighbours"]}
    elif spreads_between_neighbours(options):
        settings["neighbours"] = options["neighbours"]
    model = bc.Model(options["formula"], data, family, **settings)
    is_bayesian = any(options[name] for name in _BAYESIAN)
    if is_bayesian:
        model.describe_priors()  # a family without a posterior is refused before any output
    mle = model.fit_mle(**{name: options[name] for name in _FITTING})
    extras = further_tables(mle, options) | spatial_tables(mle, options)
    forecast = forecast_of(mle, options) if options["forecast"] else None
    if forecast is not None:
        extras["forecast"] = forecast_table("Forecast", forecast)
    if not options["json"]:
        tables = [mle, *(shown for shown, _ in extras.values())]
        print(*(without_repeats(table, warned) for table in tables), sep="\n\n", flush=True)
    mode = posterior = None
    if is_bayesian:
        integration = None if options["priors"] == "shrinkage" else options["integration"]
        mode, posterior = _posterior(
            model,
            options["seed"],
            integration,
            draws=options["draws"],
            method=options["sampler"] or "nuts",
        )
        asked = posterior_tables(posterior, options)
        if options["forecast"]:
            forecast = forecast_of(posterior, options)
            asked["posterior_forecast"] = forecast_table("Forecast, from the posterior", forecast)
        extras |= asked
        if not options["json"]:
            print()
            tables = [side_by_side(mle, mode, posterior), *(pair[0] for pair in asked.values())]
            print(*(without_repeats(table, warned) for table in tables), sep="\n\n")
    if options["json"]:
        print(as_json(mle, mode, posterior, extras))
    first = extras["local"][0] if options["local"] else mle
    if options["map"]:
        write_map(first if options["local"] else posterior or mle, options)
    if page:
        shapes = options["shapes"]
        bc.report(first, page, mode=mode, posterior=posterior, shapes=shapes, forecast=forecast)
        print(f"Wrote {printable(page)}", file=sys.stderr)
    return 0 if mle.converged else 1


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, or 1 if the fit did not converge, or 2 for bad input."""
    try:
        with warnings_on_one_line() as warned:
            options = vars(command_parser().parse_args(arguments))
            return _demo() if options["command"] == "demo" else _read_and_fit(options, warned)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141

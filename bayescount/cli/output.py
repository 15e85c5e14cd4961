"""What a command prints: tables for the terminal, and records for JSON."""

import json
import math
import sys
from contextlib import suppress
from typing import Any

import bayescount as bc
from bayescount.cli.time import spreads_between_neighbours
from bayescount.errors import InputError

#: Further results by name, each as a pair: the object to print, and its record for JSON.
Extras = dict[str, tuple[Any, Any]]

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


def side_by_side(mle: Any, mode: Any, posterior: Any) -> Any:
    """A summary with the MLE, the MAP and the posterior mean in one table."""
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


def _plain(value: Any) -> Any:
    """A value in plain types. JSON has no NaN or infinity, so they become null."""
    if hasattr(value, "columns"):
        value = value.to_dict("index")
    if hasattr(value, "items"):
        return {key: _plain(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _records(table: Any) -> list[Any]:
    """A table's rows, with its index as text."""
    keys = table.index.to_frame(index=False).astype(str).to_dict("records")
    return [key | _plain(row) for key, row in zip(keys, table.to_dict("records"), strict=True)]


def further_tables(mle: Any, options: dict[str, Any]) -> Extras:
    """The tables of the maximum-likelihood fit that the options ask for."""
    from bayescount.mle.term_tests import fitting_test
    from bayescount.postestimation.diagnostics.serial import serial_remarks
    from bayescount.results.base import fit_of
    from bayescount.support.display import Summary

    design = fit_of(mle).design
    scale = design.response_type.effect_scale
    makers = {
        "anova": lambda: mle.anova(fitting_test(mle.cov_type)),
        "check": mle.check,
        "means": lambda: mle.means(options["means"]),
        "pairwise": lambda: mle.pairwise(options["pairwise"], scale=scale),
        "risks": mle.relative_risks,
    }
    tables = {name: make() for name, make in makers.items() if options[name]}
    remarks = {"check": serial_remarks(design, tables["check"])} if options["check"] else {}
    return {
        name: (Summary(name.capitalize(), [table, *remarks.get(name, [])]), _records(table))
        for name, table in tables.items()
    }


def forecast_table(title: str, table: Any) -> tuple[Any, Any]:
    """A forecast to print, and its records."""
    from bayescount.support.display import Summary

    remark = "Each mean comes with a 95% interval for the count itself."
    return Summary(title, [table, remark]), _records(table)


def _with_record(shown: Any, *names: str) -> tuple[Any, Any]:
    return shown, {name: getattr(shown, name) for name in names}


def spatial_tables(mle: Any, options: dict[str, Any]) -> Extras:
    """Moran's test of the global fit, and any local fit with its test."""
    coordinates, graph, seed = options["coordinates"], options["neighbours"], options["seed"] or 0
    found, test_attributes = Extras(), ("statistic", "pvalue", "notes")
    if spreads_between_neighbours(options):  # the neighbours are the model's, and not a test's
        graph = None
    if graph is not None and mle.integration and not options["spatial"]:
        hint = "--neighbours only adds Moran's test. --spatial COLUMN puts a grouping on the map."
        print(f"note: {hint}", file=sys.stderr)
    if coordinates or graph is not None:
        given = {"coordinates": coordinates}
        if graph is not None:
            given = {} if options["spatial"] else {"neighbours": graph}
        found["spatial_test"] = _with_record(
            mle.spatial_test(**given, random_seed=seed), *test_attributes
        )
    if not options["local"]:
        return found
    settings = {name: options[name] for name in ("kernel", "bandwidth", "distance")}
    settings |= {"adaptive": not options["fixed"], "progressbar": sys.stderr.isatty()}
    local = mle.model.fit_local(coordinates, **settings)
    record = _with_record(local, "bandwidth", "effective_parameters", "llf", "aicc", "notes")[1]
    for name in ("params", "bse", "pvalues"):
        record[name] = list(map(_plain, getattr(local, name).to_dict("records")))
    found["local"] = local, record | {"flags": local.flags.tolist()}
    with suppress(InputError):  # some places have no fit, as the summary says
        test = local.test_variation(random_seed=seed, progressbar=settings["progressbar"])
        found["test_variation"] = _with_record(test, *test_attributes)
    return found


def posterior_tables(posterior: Any, options: dict[str, Any]) -> Extras:
    """The tables of the posterior that the options ask for."""
    from bayescount.support.compat import elpd_parts
    from bayescount.support.display import Summary

    found, seed = Extras(), options["seed"] or 0
    if options["risks"]:
        table = posterior.relative_risks()
        found["posterior_risks"] = Summary("Risks, from the posterior", [table]), _records(table)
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
        found["bayes_factor"] = _with_record(factor, "factor", "log", "se", "sensitivity", "notes")
    return found


def as_json(mle: Any, mode: Any, posterior: Any, extras: Extras) -> str:
    """All of a command's results as the text of one JSON object."""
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
    if posterior:
        record |= {
            "map": mode.params if mode else None,
            "map_notes": mode.notes if mode else [],
            "posterior": posterior.summary(),
            "posterior_notes": posterior.notes,
            "disagreements": bc.compare_estimates(mle, mode, posterior).notes,
        }
    return json.dumps(_plain(record | {name: pair[1] for name, pair in extras.items()}), indent=2)

"""Time at the command line: the flags that go together, future predictors, and the forecast."""

import re
from typing import Any

import bayescount as bc
from bayescount.errors import InputError

#: The library's arguments in a message about a forecast, and what stands for each here.
_AS_FLAGS = {
    "in data=": "with --future FILE",
    "data has": "The --future file has",
    "data needs": "The --future file needs",
    "Give Model the column with time=": "Name their column with --time",
    "with series=": "with --series",
}


def spreads_between_neighbours(options: dict[str, Any]) -> bool:
    """Whether a formula has ``nearby(z)`` or ``ar1(t | g, spatial=True)``."""
    code = re.sub("`[^`]*`", "", " ".join(options["formula"]))
    return bool(re.search(r"\bnearby\s*\(|\bspatial\s*=\s*(True|TRUE)\b", code))


def require_time_flags(options: dict[str, Any]) -> None:
    """Refuse a flag or a term without a flag that it needs."""
    if options["future"] and not options["forecast"]:
        raise InputError("--future goes with --forecast N.")
    if options["lags"] is not None and options["cov_type"] == "observed":
        raise InputError("--lags goes with --cov-type hac.")
    if spreads_between_neighbours(options) and not options["neighbours"]:
        raise InputError("nearby() and ar1(spatial=True) need --neighbours FILE.")


def read_future(options: dict[str, Any]) -> Any:
    """The table of future predictors, if there is one. It is spelled as the data's file is."""
    if not options["future"]:
        return None
    spelling = {name: options[name] for name in ("sep", "decimal", "encoding", "dash")}
    return bc.read_table(options["future"], totals="keep", **spelling)


def forecast_of(result: Any, options: dict[str, Any]) -> Any:
    """The forecast that the options ask for."""
    try:
        seed = options["seed"] or 0
        return result.forecast(options["forecast"], options["future"], random_seed=seed)
    except InputError as error:
        message = str(error)
        for argument, flag in _AS_FLAGS.items():
            message = message.replace(argument, flag)
        raise InputError(message) from error

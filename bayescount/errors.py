"""The exception and the warnings that bayescount raises."""

import difflib
import inspect
import os
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import takewhile
from numbers import Integral, Real
from types import FrameType
from typing import Any, cast

#: Where `read_table` leaves its warnings, among a DataFrame's ``attrs``.
READING_NOTES = "bayescount_notes"

_PACKAGE = os.path.dirname(__file__) + os.sep
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_DIRECTION_CONTROLS = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def printable(text: object) -> str:
    """Spell out control characters, so that a terminal shows them instead of obeying them."""
    if str(text).isprintable():
        return str(text)
    return "".join(
        repr(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp")
        or unicodedata.bidirectional(character) in _DIRECTION_CONTROLS
        else character
        for character in str(text)
    )


class InputError(ValueError):
    """The data, a formula, an option or a file cannot be used.

    It is a ``ValueError``. The message is one line.

    Parameters
    ----------
    message : str
        What is wrong, and what to do about it. Control characters in it are spelled out.

    Examples
    --------
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> try:
    ...     bc.Model("satellites ~ width", crabs, "normal")
    ... except bc.InputError as error:
    ...     print(str(error).split(".")[0])
    Unknown family 'normal'
    """

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


class NoPrediction(InputError):
    """The fit cannot say what the model gives for some new rows."""


class NoRows(InputError):
    """A table has no row that can be fitted."""


class BayesCountWarning(UserWarning):
    """The base class of every warning from bayescount.

    Examples
    --------
    >>> import warnings
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", bc.BayesCountWarning)  # stop at any of them
    ...     fit = bc.Model("satellites ~ width", crabs, "nb").fit_mle()
    """


class ConvergenceWarning(BayesCountWarning):
    """A search stopped before it reached the maximum.

    The result then holds the last iterate, and its ``converged`` is false.

    Examples
    --------
    >>> import warnings
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> model = bc.Model("satellites ~ width", crabs, "nb")
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", bc.ConvergenceWarning)
    ...     fit = model.fit_mle("newton-raphson", maxiter=1)
    >>> caught[0].category.__name__, fit.converged
    ('ConvergenceWarning', False)
    """


class EstimateWarning(BayesCountWarning):
    """The maximum was found, but part of it cannot be read in the usual way.

    One cause is separation: a level whose counts are all 0 has no finite estimate.

    Examples
    --------
    >>> import warnings
    >>> import pandas as pd
    >>> import bayescount as bc
    >>> table = pd.DataFrame({"y": [0, 0, 0, 2, 1, 3], "treated": [1, 1, 1, 0, 0, 0]})
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", bc.EstimateWarning)
    ...     fit = bc.Model("y ~ treated", table, "poisson").fit_mle()
    >>> caught[0].category.__name__, fit.unbounded
    ('EstimateWarning', ['beta_y[treated]'])
    """


class SamplingWarning(BayesCountWarning):
    """Posterior draws, or something computed from them, may be unreliable.

    The causes include a high R-hat, a low effective sample size and divergences.

    Examples
    --------
    >>> import warnings
    >>> import bayescount as bc
    >>> crabs = bc.datasets.load("horseshoe_crabs")
    >>> model = bc.Model("satellites ~ width", crabs, "nb")
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", bc.SamplingWarning)
    ...     too_short = model.sample(20, 2, random_seed=1, progressbar=False, method="laplace")
    >>> bc.SamplingWarning in [warning.category for warning in caught]
    True
    """


class DataWarning(BayesCountWarning):
    """The data were accepted, but may not be what was meant.

    Examples
    --------
    >>> import warnings
    >>> import pandas as pd
    >>> import bayescount as bc
    >>> rows = {"district": ["A", "B", "C", "Total"], "cases": [12, 30, 7, 49]}
    >>> pd.DataFrame(rows).to_csv("cases.csv", index=False)
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", bc.DataWarning)
    ...     table = bc.read_table("cases.csv")  # leaves out the total, and says so
    >>> caught[0].category.__name__, len(table)
    ('DataWarning', 3)
    """


def in_package(frame: FrameType) -> bool:
    """Whether a frame of the call stack runs this package's code, or a decorator around it."""
    wrappers = ("functools", "contextlib", "numpy._core._ufunc_config")
    return (
        frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals.get("__name__") in wrappers
    )


def warn(message: str, category: type[BayesCountWarning]) -> None:
    """Warn, pointing at the caller's line outside this package."""
    if (found := _COLLECTED.get()) is not None:
        found.append(printable(message))
        return
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and in_package(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), category, stacklevel=level)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Gather this thread's calls of `warn` in a list, in place of warning."""
    found: list[str] = []
    token = _COLLECTED.set(found)
    try:
        yield found
    finally:
        _COLLECTED.reset(token)


@contextmanager
def ignoring(pattern: str) -> Iterator[None]:
    """Silence other libraries' warnings whose text matches.

    Unlike `warnings.catch_warnings`, this takes back only its own filter, so threads can overlap.
    """
    entry = ("ignore", re.compile(pattern), Warning, None, 0)
    filters = cast(list[Any], warnings.filters)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(entry)


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message, cutting a long list short."""
    items = [str(name) for name in names]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def unknown(what: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among the known ones."""
    choices = [str(choice) for choice in known]
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
    return InputError(f"Unknown {what} {name!r}.{hint} Choose from: {listing(choices, 30)}.")


def _letters(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name).casefold())


def _is_typo(typed: str, name: str) -> bool:
    """Whether one letter of a name is missing, added, wrong or swapped with the next.

    It must be in a spelled-out word: in an abbreviation, each letter changes the meaning.
    """
    meant = _letters(name)
    if len(meant) < 6 or re.findall(r"\d", typed) != re.findall(r"\d", meant):
        return False
    start = len(list(takewhile(bool, map(str.__eq__, typed, meant))))
    word_of_each_letter = [word for word in re.split(r"[\W_]", name) for _ in word]
    if len(word_of_each_letter[min(start, len(meant) - 1)]) < 4:
        return False
    typed, meant = typed[start:], meant[start:]
    swapped = typed[1::-1] + typed[2:]
    return meant in (typed[1:], swapped) or meant[1:] in (typed, typed[1:])


def choose(what: str, name: object, known: Collection[str], synonyms: Mapping[str, str]) -> str:
    """The known name that is meant, whatever its case and punctuation.

    Similar names are often different models, so an error hints only at a plain typing slip.
    """
    if isinstance(name, str) and name in known:
        return name
    spellings = {**synonyms, **{key: key for key in known}}
    meanings = {_letters(spelling): meant for spelling, meant in spellings.items()}
    typed = _letters(name)
    if isinstance(name, str) and typed in meanings:
        return meanings[typed]
    near_misses = [meant for spelling, meant in spellings.items() if _is_typo(typed, spelling)]
    hint = f" Did you mean {near_misses[0]!r}?" if near_misses else ""
    raise InputError(f"Unknown {what} {name!r}.{hint} Choose from: {listing(known, 60)}.")


def require_count(name: str, value: object, least: int = 1) -> None:
    """Refuse an option that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_fraction(name: str, value: object) -> None:
    """Refuse an option that is not strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, not {value!r}.")

"""Warnings at the command line: each on one line, and once."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from bayescount.errors import BayesCountWarning, printable

#: The warnings that the running command has printed.
_printed: set[str] = set()


def _one_line(message: Any) -> str:
    return printable(" ".join(str(message).split()))


def _show(message: Any, *details: Any) -> None:
    from bayescount.support.display import encodable

    if (line := _one_line(message)) not in _printed:
        _printed.add(line)
        print(f"warning: {encodable(line, sys.stderr)}", file=sys.stderr)


@contextmanager
def warnings_on_one_line() -> Iterator[None]:
    """Print each distinct warning to standard error."""
    _printed.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("always", BayesCountWarning)
        warnings.showwarning = _show  # type: ignore[assignment]
        yield


def _streams_are_one() -> bool:
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        return False


def without_repeats(shown: Any) -> Any:
    """A summary without the notes that stand above it as warnings.

    Output that goes to a file of its own keeps them, since its reader will not see the warnings.
    """
    from bayescount.design.data.frames import ON_READING
    from bayescount.support.display import Summary

    summary = shown.summary() if hasattr(shown, "summary") else shown
    if not isinstance(summary, Summary) or not _streams_are_one():
        return summary

    def is_new(section: Any) -> bool:
        is_note = isinstance(section, str)
        return not is_note or _one_line(section.removeprefix(ON_READING)) not in _printed

    return replace(summary, sections=list(filter(is_new, summary.sections)))

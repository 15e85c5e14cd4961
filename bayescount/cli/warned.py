"""Warnings at the command line: each on one line, and once."""

import os
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from bayescount.errors import BayesCountWarning, printable


def _one_line(message: Any) -> str:
    return printable(" ".join(str(message).split()))


def _show_once(printed: set[str], message: Any, *details: Any) -> None:
    from bayescount.support.display import encodable

    if (line := _one_line(message)) not in printed:
        printed.add(line)
        print(f"warning: {encodable(line, sys.stderr)}", file=sys.stderr)


@contextmanager
def warnings_on_one_line() -> Iterator[Collection[str]]:
    """Print each distinct warning to standard error, and yield the growing set of those printed."""
    printed: set[str] = set()
    with warnings.catch_warnings():
        warnings.simplefilter("always", BayesCountWarning)
        warnings.showwarning = partial(_show_once, printed)
        yield printed


def _stdout_is_stderr() -> bool:
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (OSError, ValueError):
        return False


def without_repeats(shown: Any, printed: Collection[str]) -> Any:
    """A summary without the notes that stand above it among the `printed` warnings.

    Output that goes to a file of its own keeps them, since its reader will not see the warnings.
    """
    from bayescount.design.data.frames import ON_READING
    from bayescount.support.display import Summary

    summary = shown.summary() if hasattr(shown, "summary") else shown
    if not isinstance(summary, Summary) or not _stdout_is_stderr():
        return summary

    def is_new(section: Any) -> bool:
        is_note = isinstance(section, str)
        return not is_note or _one_line(section.removeprefix(ON_READING)) not in printed

    return replace(summary, sections=list(filter(is_new, summary.sections)))

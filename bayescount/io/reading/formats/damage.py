"""Turn the failures of the libraries that read binary files into clear errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType

from bayescount.errors import InputError


@contextmanager
def damage_reported(what: str, advice: str) -> Iterator[None]:
    """Report whatever goes wrong inside as damage to the file, which is called `what`."""
    try:
        yield
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit, Warning):
        raise
    except BaseException as error:  # A panic in a library's Rust code is not an Exception.
        cause = " ".join(str(error).split())[:100]
        raise InputError(f"The {what} is damaged and cannot be read ({cause}). {advice}") from None


def optional_library(module: str, what: str, extra: str) -> ModuleType:
    """Import a library that only one format needs."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {what} needs the package {module.partition('.')[0]}. Install it with "
            f'pip install "bayescount[{extra}]", or save the data as CSV.'
        ) from None

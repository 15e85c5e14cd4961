"""The options of `read_table` that name columns."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from numbers import Integral

from bayescount.errors import InputError, unknown
from bayescount.io.reading.grid import tidy


@dataclass(frozen=True)
class NamedColumns:
    """The columns to keep as text, and those whose empty cells take the label above."""

    text: tuple[str, ...]
    fill_down: tuple[str, ...]

    @classmethod
    def from_options(cls, text: object, fill_down: object) -> "NamedColumns":
        """Accept nothing, one name or several for each option."""
        return cls(_names("text", text), _names("fill_down", fill_down))

    def require_among(self, columns: Collection[str]) -> None:
        """Refuse a name that the table does not have."""
        for option, names in (("text", self.text), ("fill_down", self.fill_down)):
            for name in names:
                if name not in columns:
                    raise unknown(f"{option} column", name, columns)


def _names(option: str, given: object) -> tuple[str, ...]:
    if given is None:
        return ()
    is_many = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    names = list(given) if is_many else [given]  # type: ignore[call-overload]
    if not all(isinstance(name, str | Integral) and not isinstance(name, bool) for name in names):
        raise InputError(f"{option} must be a column's name or a list of names, not {given!r}.")
    return tuple(tidy(str(name)) for name in names)  # A column of a wide table may be named 2021.

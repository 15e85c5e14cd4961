"""The warnings of one reading, kept so that they can travel with the table."""

from dataclasses import dataclass, field

import pandas as pd

from bayescount.errors import READING_NOTES, DataWarning, listing, printable, warn

_MOST_SHOWN = 8


@dataclass
class _Note:
    """The first finding of a kind, in full, and the other places that have the like."""

    message: str
    unit: str
    others: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        if not self.others:
            return printable(self.message)
        return printable(
            f"{self.message} In all, {len(self.others) + 1:,} {self.unit}s are like this: also "
            f"{listing(self.others, _MOST_SHOWN)}."
        )


class Notes:
    """What a reader left out, guessed or found doubtful, in order, and each kind once."""

    def __init__(self) -> None:
        self._by_kind: dict[str, _Note] = {}

    def add(self, message: str) -> None:
        """Note something about the whole table."""
        self._by_kind.setdefault(message, _Note(message, "table"))

    def add_once(self, kind: str, place: str, message: str, unit: str = "column") -> None:
        """Note something that may recur. Of later notes of this kind, only the place is kept."""
        if kind in self._by_kind:
            self._by_kind[kind].others.append(place)
        else:
            self._by_kind[kind] = _Note(message, unit)

    def warn(self) -> None:
        """Give each note as a warning."""
        for note in self._by_kind.values():
            warn(str(note), DataWarning)

    def attach_to(self, table: pd.DataFrame) -> None:
        """Store the messages, if there are any, in the table's ``attrs``."""
        if self._by_kind:
            table.attrs[READING_NOTES] = list(map(str, self._by_kind.values()))

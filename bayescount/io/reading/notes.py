"""The warnings of one reading, kept so that they can travel with the table."""

import pandas as pd

from bayescount.errors import READING_NOTES, DataWarning, printable, warn


class Notes:
    """What a reader left out, guessed or found doubtful, in order."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, message: str) -> None:
        """Warn now, and remember the message."""
        self.messages.append(printable(message))
        warn(message, DataWarning)

    def attach_to(self, table: pd.DataFrame) -> None:
        """Store the messages, if there are any, in the table's ``attrs``."""
        if self.messages:
            table.attrs[READING_NOTES] = list(self.messages)

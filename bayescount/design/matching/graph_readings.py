"""The ways in which an adjacency graph's names can be read against a table's rows."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescount.design.data.labels import as_index, label_codes, positions, whole_numbers
from bayescount.design.matching.geometry import places_in
from bayescount.design.matching.graphs import Graph
from bayescount.design.matching.readings import (
    Key,
    Reading,
    are_row_numbers,
    column_keys,
    index_key,
    position_key,
    readings_of,
    share_found,
)
from bayescount.errors import InputError, listing
from bayescount.support.compilation import Array

REMEDY = (
    "put the numbers that the neighbours use in a column, and name it: "
    "neighbours={'id': pairs}, or {'id': w.neighbors} for libpysal's"
)


class Matched(NamedTuple):
    """An adjacency graph whose areas have been matched to a table's rows."""

    #: The key that names the areas, and the one that the graph was matched by: often the same.
    areas: Key
    by: Key
    #: The distinct labels of `areas`, and each row's position among them.
    labels: pd.Index
    codes: Array
    #: (m, 2) positions among those labels, with each pair once.
    pairs: Array

    @property
    def how(self) -> str:
        """What names the areas, for a result's notes, and what else the graph was matched by."""
        areas, by = self.areas, self.by
        named = areas.name if areas.kind != "position" and areas.name else str(areas)
        return f"named by {named}" + f", and were matched by {by}" * (str(by) != str(areas))


def in_table_terms(pairs: Array, reading: Reading, areas: Key | None) -> Matched | None:
    """A graph's pairs as pairs of the table's `areas`, under one reading.

    It is None if an area that has a neighbour has no row, or has rows in several of the `areas`.
    """
    areas = areas or reading.key
    codes, labels = label_codes(pd.Series(areas.labels))
    has_both = (reading.found >= 0) & (codes >= 0)
    nodes, own = reading.found[has_both], codes[has_both]
    area_of = np.full(max(pairs.max(initial=0), nodes.max(initial=0)) + 1, -1)
    area_of[nodes] = own
    if (area_of[nodes] != own).any() or (area_of[pairs] < 0).any():
        return None
    ends = np.unique(np.sort(area_of[pairs], axis=1), axis=0)
    return Matched(areas, reading.key, as_index(labels), codes, ends[ends[:, 0] < ends[:, 1]])


class GraphReadings:
    """The readings of one graph against one table.

    `areas` is any key that must name the areas, and `likely` are the columns to prefer.
    """

    def __init__(
        self, graph: Graph, table: pd.DataFrame, areas: Key | None, likely: Sequence[str]
    ) -> None:
        self.graph, self.table, self.areas, self.likely = graph, table, areas, likely
        self.is_numbered = are_row_numbers(graph.names, len(table))
        keys = {str(key): key for key in (index_key(table), *column_keys(table), areas) if key}
        self.by_labels = readings_of(graph.names, list(keys.values()))

    @cached_property
    def places(self) -> Array | None:
        """The rows' coordinates (n, 2), if the table has them."""
        return places_in(self.table)

    def _by_position(self) -> Iterator[Reading]:
        numbers, size = whole_numbers(self.graph.names), self.graph.size
        if numbers is None or not self.is_numbered:
            return
        for first in (0, 1):
            if not first <= numbers.min() <= numbers.max() < first + (size or len(self.table)):
                continue
            keys = [position_key(self.table, first)] if size in (None, len(self.table)) else []
            if first and self.table.index.dtype.kind == "i" and self.table.index.min() == 0:
                keys.append(Key("position", "the index, counted from 1", self.table.index + 1))
            if self.areas and size == self.areas.labels.nunique() < len(self.table):
                for order, name in ((False, "order of first appearance"), (True, "sorted order")):
                    codes = pd.factorize(pd.Series(self.areas.labels), sort=order)[0]
                    name = f"the {name} of {self.areas}"
                    keys.append(Key("position", name, pd.Index(codes + first)))
            yield from (Reading(key, positions(numbers, key.labels)) for key in keys)

    def _is_credible(self, reading: Reading) -> bool:
        """Whether row numbers match most areas. Fewer may match by chance, in any column."""
        if not self.is_numbered or (self.areas and str(reading.key) == str(self.areas)):
            return True
        return share_found(reading, self.areas.labels if self.areas else None) > 0.5

    def candidates(self) -> list[tuple[Reading, Matched]]:
        """The readings that can be right, each with its matched graph, the likeliest first."""
        readings = sorted([*self.by_labels, *self._by_position()], key=self._rank)
        terms = ((r, in_table_terms(self.graph.pairs, r, self.areas)) for r in readings)
        return [(r, matched) for r, matched in terms if matched and self._is_credible(r)]

    def is_in_row_order(self, reading: Reading) -> bool:
        """Whether the graph lists its areas in the order of the table's rows."""
        return np.array_equal(pd.unique(reading.found), np.arange(len(self.graph.names)))

    def _rank(self, reading: Reading) -> int:
        """0 for the reading that the kind of object suggests, and more for less likely ones."""
        key, origin = reading.key, self.graph.origin
        if origin == "rows" and key.kind == "position":
            return 0
        if origin == "index" and key.kind == "index" and self.is_in_row_order(reading):
            return 0
        if key.name is not None and key.name in self.likely:
            return 1
        if key.name is not None and key.name == self.graph.key:
            return 2
        order = ["position", "index"] if origin == "none" else ["index", "position"]
        is_early = self.areas is None and origin != "none" and key.kind == "column"
        if is_early and not any(r.key.kind == "index" for r in self.by_labels if self._is_whole(r)):
            return 3
        return 4 + [*order, "column"].index(key.kind)

    def _is_whole(self, reading: Reading) -> bool:
        return bool(np.isin(self.graph.linked, reading.found).all())

    def refusal(self, advice: str) -> InputError:
        """The error that says why no reading is a candidate."""
        graph, linked = self.graph, self.graph.linked
        if self.is_numbered and self.areas and self.areas.labels.hasnans:
            return InputError(f"Every row needs an area, and {self.areas} has a missing value.")
        own = [r for r in self.by_labels if self.areas and str(r.key) == str(self.areas)]
        best = max(
            own or self.by_labels, key=lambda r: np.isin(linked, r.found).sum(), default=None
        )
        is_close = best is not None and np.isin(linked, best.found).mean() > 0.5
        if self.is_numbered and not (is_close and best and best.key.kind == "column"):
            return InputError(
                f"The neighbours number their {graph.size or len(graph.names):,} areas, and "
                f"neither a column nor the order of the table's {len(self.table):,} rows says "
                f"which is which. Say which column does: {REMEDY}."
            )
        if best is None and self.areas is None:
            return InputError(
                "Say which column holds the areas that the neighbours are named by: "
                f"neighbours={{'county': edges}}. None holds {listing(graph.names, 3)}."
            )
        absent = graph.names[linked if best is None else np.setdiff1d(linked, best.found)]
        where = str(best.key if best else self.areas)
        if not len(absent):
            return InputError(
                f"The neighbours are named by {where}, and one of those lies in several areas of "
                f"{self.areas}. Give neighbours that are named by the latter."
            )
        return InputError(
            f"{where[0].upper()}{where[1:]} lacks these of the neighbours: "
            f"{listing(sorted(map(str, absent)), 5)}. {advice}".strip()
        )

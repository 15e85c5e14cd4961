"""Find subtotals: rows that sum the run of rows just above them.

A row and its run are a *block*. Subtotals that come before their parts are found by turning the
table upside down. Running sums give each row's only possible run by bisection, so the work grows
as ``n log n``.

One block among many rows needs strong evidence. True subtotals seldom come alone, though: where
one block ends the next begins, and the blocks of such a *chain* are weighed together.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayescount.io.reading.totals.evidence import (
    Quantity,
    Rows,
    likeliest_counts,
    parts_above,
    rounding_allowed,
    weigh,
)

ODDS_IN_PLACE = 40
"""The odds needed of a total that stands where one is expected."""
_ODDS_AT_AN_END = 200
_ODDS_PER_ROW = 1000  # Of a total that could have stood anywhere.
_LEAST_ODDS_IN_CHAIN = 2
_MOST_ROWS_BETWEEN = 2  # Totals of a higher level.
_WORK = 4_000_000


@dataclass(frozen=True)
class Block:
    """Row `total`, which may sum the rows from `start` to just above it."""

    start: int
    total: int
    evidence: float
    disagreeing: int
    """A bit for each column that does not add up."""


def subtotals(quantities: list[Quantity], labelled: NDArray[np.bool_]) -> list[Block]:
    """The blocks that are beyond chance. `labelled` marks the rows that mention a total."""
    rows = len(labelled)
    blocks = _without_overlaps(_weighed_blocks(quantities, labelled), rows)
    found = []
    for chain in _chains(blocks, quantities, rows):
        best = max(chain, key=lambda block: block.evidence)
        together = len(chain) > 1 and _chain_evidence(chain) >= _needed(chain, rows)
        for block in chain:
            like_the_best = not block.disagreeing & ~best.disagreeing
            alone = block.evidence >= _needed_alone(block, rows, labelled[block.total])
            if alone or (together and like_the_best):
                found.append(block)
    return found


def _candidates(quantities: list[Quantity]) -> tuple[Rows, Rows]:
    """The start and the total of each block that adds up in at least one column."""
    rows = len(quantities[0].values)
    keys = likeliest_counts(quantities)  # A large table is searched by the first few only.
    codes = [np.empty(0, dtype=np.intp)]
    for key in keys[: max(4, _WORK // (rows * len(quantities)))]:
        running = np.concatenate([[0], np.cumsum(key.values)])
        # A sum of two or more rows exceeds the row above it, and 1 + 1 is no evidence.
        totals = 2 + np.flatnonzero(key.values[2:] > np.maximum(key.values[1:-1], 2))
        wanted = running[totals] - key.values[totals]
        after = np.searchsorted(running, wanted)
        # The sum may fall just short or just beyond, and the run may begin with zeros.
        last_equal = np.searchsorted(running, running[after], side="right") - 1
        for starts in (np.maximum(after - 1, 0), after, last_equal):
            allowed = rounding_allowed(key.values[totals], np.maximum(totals - starts, 0))
            fits = (np.abs(running[starts] - wanted) <= allowed) & (totals - starts >= 2)
            codes.append(starts[fits] * rows + totals[fits])
    return np.divmod(np.unique(np.concatenate(codes)), rows)


def _weighed_blocks(quantities: list[Quantity], labelled: NDArray[np.bool_]) -> list[Block]:
    """The candidates with some evidence, the strongest first."""
    starts, totals = _candidates(quantities)
    evidence = -np.log(totals - starts)  # The run was free to end wherever the sum was reached.
    disagreeing = np.zeros(len(totals), dtype=np.int64)
    for column, quantity in enumerate(quantities):
        log_odds, disagrees = weigh(quantity, totals, parts_above(quantity, starts, totals))
        evidence += log_odds
        disagreeing |= disagrees.astype(np.int64) << column
    evidence[labelled[totals]] += np.log(ODDS_IN_PLACE)
    kept = np.flatnonzero(evidence >= np.log(_LEAST_ODDS_IN_CHAIN))
    kept = kept[np.argsort(-evidence[kept], kind="stable")]
    fields = (field[kept].tolist() for field in (starts, totals, evidence, disagreeing))
    return [Block(*values) for values in zip(*fields, strict=True)]


def _without_overlaps(blocks: list[Block], rows: int) -> list[Block]:
    """Give each row to the strongest block that claims it, and order the blocks by position."""
    taken = bytearray(rows)
    kept = []
    for block in blocks:
        if taken.find(1, block.start, block.total + 1) < 0:
            taken[block.start : block.total + 1] = b"\1" * (block.total + 1 - block.start)
            kept.append(block)
    return sorted(kept, key=lambda block: block.start)


def _chains(blocks: list[Block], quantities: list[Quantity], rows: int) -> list[list[Block]]:
    """Group the blocks that follow one another, with any groups of one row between them."""
    chains: list[list[Block]] = []
    end = 0
    for index, block in enumerate(blocks):
        before = []
        start = block.start
        while start - 2 >= end and (single := _group_of_one(quantities, start - 2, block)):
            before.append(single)
            start -= 2
        if not chains or start - end > _MOST_ROWS_BETWEEN:
            chains.append([])
        chains[-1] += [*reversed(before), block]
        end = block.total + 1
        limit = blocks[index + 1].start if index + 1 < len(blocks) else rows
        while end + 2 <= limit and (single := _group_of_one(quantities, end, block)):
            chains[-1].append(single)
            end += 2
    return chains


def _group_of_one(quantities: list[Quantity], start: int, neighbour: Block) -> Block | None:
    """The block of a row and its repeat, if they agree wherever the neighbouring block adds up."""
    for column, quantity in enumerate(quantities):
        adds_up = not neighbour.disagreeing >> column & 1 and not quantity.missing[neighbour.total]
        if adds_up and quantity.values[start] != quantity.values[start + 1]:
            return None
    return Block(start, start + 1, 0.0, neighbour.disagreeing)


def _chain_evidence(chain: list[Block]) -> float:
    """The evidence of the blocks that add up in the same columns, less a price for each link."""
    best = max(chain, key=lambda block: block.evidence)
    alike = [block for block in chain if not block.disagreeing & ~best.disagreeing]
    covered = sum(block.total + 1 - block.start for block in alike)
    skipped = chain[-1].total + 1 - chain[0].start - covered
    price = np.log(3) * skipped + np.log(2) * (len(alike) - 2)
    return sum(block.evidence for block in alike) - price


def _needed_alone(block: Block, rows: int, labelled: bool) -> float:
    """The log odds that a block needs to count as a subtotal without neighbouring blocks.

    Chance has fewer places to put a block that is labelled or is at an end of the table, so such a
    block needs less.
    """
    at_an_end = block.start == 0 or block.total == rows - 1
    if labelled:
        return float(np.log(ODDS_IN_PLACE * _LEAST_ODDS_IN_CHAIN))
    if at_an_end and block.total - block.start >= 3:
        return float(np.log(_ODDS_AT_AN_END))
    return float(np.log(_ODDS_PER_ROW * rows))


def _needed(chain: list[Block], rows: int) -> float:
    uncovered = rows - (chain[-1].total + 1 - chain[0].start)
    return float(np.log(ODDS_IN_PLACE if uncovered <= 1 else _ODDS_PER_ROW * rows))

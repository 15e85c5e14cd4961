"""Stacking working columns and offsets into the one matrix that the numerical code reads."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayescount.design.blocks import Block
from bayescount.design.sparse import SparseColumns
from bayescount.design.terms import Terms
from bayescount.families.base import Family
from bayescount.numerics.loops import IDENTITY, LINK_CODES, NO_OFFSET
from bayescount.numerics.predictors import Entries, Flat, Predictors
from bayescount.numerics.wide import WidePredictors
from bayescount.support.compilation import Array

_ONES = 0


class _Stack:
    """Columns in order, each kept once however many blocks use it."""

    def __init__(self, rows: int) -> None:
        self.columns: list[Array] = [np.broadcast_to(1.0, rows)]
        self._firsts: dict[int, int] = {}

    def add(self, owner: object, columns: Sequence[Array]) -> int:
        """The position of the first of an owner's columns."""
        if id(owner) not in self._firsts:
            self._firsts[id(owner)] = len(self.columns)
            self.columns += columns
        return self._firsts[id(owner)]


def _widened(
    dense: Predictors, blocks: Sequence[Block], sparse: Mapping[Terms, SparseColumns]
) -> WidePredictors:
    """Add the sparse columns. Their coefficients follow those of all the dense ones."""
    size, first = blocks[-1].span.stop, len(dense.layout)
    slot_of, expansion, entries = np.empty(size, np.int64), np.zeros((size, size)), []
    for block in blocks:
        slot_of[block.span], rows = block.slot, dense.members(block.slot)
        if block.terms is None or block.terms not in sparse:
            expansion[rows, block.span] = np.eye(len(rows))
            continue
        (index, values), count = sparse[block.terms].by_row(), len(block.terms.names) - len(rows)
        entries.append(Entries(np.full(len(index), block.slot), first + index, values))
        expansion[np.r_[rows, first : first + count], block.span] = block.terms.basis.expansion
        first += count
    return WidePredictors.of(Flat(dense, Entries.joined(entries), expansion), slot_of)


def assemble(
    family: Family,
    blocks: Sequence[Block],
    raw: Mapping[Terms, Sequence[Array]],
    offsets: Sequence[Array | None],
    rate_unit: float,
) -> Predictors:
    """The design of some rows, from each formula's raw columns and each response's offset."""
    sparse = {terms: own for terms, own in raw.items() if isinstance(own, SparseColumns)}
    dense = {terms: sparse[terms].dense if terms in sparse else own for terms, own in raw.items()}
    stack = _Stack(len(next(iter(raw.values()))[0]))
    firsts = {terms: stack.add(terms, columns) for terms, columns in dense.items()}
    layout, slots = [], np.full((family.size, 2), (IDENTITY, NO_OFFSET), np.int64)
    for block in blocks:
        # The responses of a family with a shared rate all have the same offset.
        offset = offsets[0 if block.parameter else block.slot] if block.is_rate else None
        if block.terms:
            link = block.parameter.link if block.parameter else family.response_link
            position = NO_OFFSET if offset is None else stack.add(offset, [offset])
            slots[block.slot] = LINK_CODES[str(link)], position
            layout += [
                (block.slot, firsts[block.terms] + j) for j in range(len(dense[block.terms]))
            ]
        elif block.is_rate:  # a constant rate multiplies the exposure
            with np.errstate(over="ignore"):
                exposure = stack.columns[_ONES] if offset is None else np.exp(offset)
            layout.append((block.slot, stack.add(block, [rate_unit * exposure])))
        else:
            layout.append((block.slot, _ONES))
    matrix = np.array(stack.columns)
    for terms, first in firsts.items():
        if basis := terms.basis.of_dense if terms in sparse else terms.basis:
            basis.fill(dense[terms], matrix[first : first + len(dense[terms])])
    predictors = Predictors(matrix, np.array(layout, np.int64).reshape(-1, 2), slots)
    return _widened(predictors, blocks, sparse) if sparse else predictors

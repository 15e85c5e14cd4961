"""Stacking working columns and offsets into the one matrix that the numerical code reads."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayescount.design.blocks import Block
from bayescount.design.terms import Terms
from bayescount.families.base import Family
from bayescount.numerics.loops import IDENTITY, LINK_CODES, NO_OFFSET
from bayescount.numerics.predictors import Predictors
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


def assemble(
    family: Family,
    blocks: Sequence[Block],
    raw: Mapping[Terms, list[Array]],
    offsets: Sequence[Array | None],
    rate_unit: float,
) -> Predictors:
    """The design of some rows, from each formula's raw columns and each response's offset."""
    [first_column, *_] = next(iter(raw.values()))
    stack = _Stack(len(first_column))
    firsts = {terms: stack.add(terms, columns) for terms, columns in raw.items()}
    layout, slots = [], np.full((family.size, 2), (IDENTITY, NO_OFFSET), np.int64)
    for block in blocks:
        # The responses of a family with a shared rate all have the same offset.
        offset = offsets[0 if block.parameter else block.slot] if block.is_rate else None
        if block.terms:
            link = block.parameter.link if block.parameter else family.response_link
            position = NO_OFFSET if offset is None else stack.add(offset, [offset])
            slots[block.slot] = LINK_CODES[str(link)], position
            layout += [(block.slot, firsts[block.terms] + j) for j in range(len(block.labels))]
        elif block.is_rate:  # a constant rate multiplies the exposure
            with np.errstate(over="ignore"):
                exposure = stack.columns[_ONES] if offset is None else np.exp(offset)
            layout.append((block.slot, stack.add(block, [rate_unit * exposure])))
        else:
            layout.append((block.slot, _ONES))
    matrix = np.array(stack.columns)
    for terms, first in firsts.items():
        terms.basis.fill(raw[terms], matrix[first : first + len(terms.names)])
    return Predictors(matrix, np.array(layout, np.int64), slots)

"""Stacking working columns and offsets into the one matrix that the numerical code reads."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayescount.design.matrices.shared import SharedTerms
from bayescount.design.matrices.sparse import SparseColumns
from bayescount.design.matrices.terms import Terms
from bayescount.design.parameters.blocks import Block
from bayescount.families.base import Family
from bayescount.families.poisson import POISSON
from bayescount.numerics.likelihood.loops import IDENTITY, LINK_CODES, NO_OFFSET
from bayescount.numerics.likelihood.predictors import Entries, Flat, Predictors
from bayescount.numerics.likelihood.wide import WidePredictors
from bayescount.support.compilation import Array
from bayescount.support.indexing import spans

_ONES = 0


class _Stack:
    """Columns in order, each kept once however many blocks use it."""

    def __init__(self, rows: int) -> None:
        self.columns: list[Array] = [np.broadcast_to(1.0, rows)]
        self._firsts: dict[int, int] = {}

    def add(self, owner: object, columns: Sequence[Array]) -> int:
        """Add an owner's columns unless they are there already, and give the first's position."""
        if id(owner) not in self._firsts:
            self._firsts[id(owner)] = len(self.columns)
            self.columns += columns
        return self._firsts[id(owner)]


def _widened(
    dense: Predictors, blocks: Sequence[Block], sparse: Mapping[Terms, SparseColumns]
) -> WidePredictors:
    """Add the sparse columns. Their coefficients follow those of all the dense ones."""
    size, first = blocks[-1].span.stop, len(dense.layout)
    linear_predictor_of, expansion, entries = np.empty(size, np.int64), np.zeros((size, size)), []
    for block in blocks:
        linear_predictor_of[block.span] = block.linear_predictor
        rows = dense.members(block.linear_predictor)
        if block.terms is None or block.terms not in sparse:
            expansion[rows, block.span] = np.eye(len(rows))
            continue
        (index, values), count = sparse[block.terms].by_row(), len(block.terms.names) - len(rows)
        entries.append(Entries(np.full(len(index), block.linear_predictor), first + index, values))
        expansion[np.r_[rows, first : first + count], block.span] = block.terms.basis.expansion
        first += count
    return WidePredictors.of(Flat(dense, Entries.joined(entries), expansion), linear_predictor_of)


def _with_shared(own: Predictors, block: Block, columns: Sequence[Array]) -> WidePredictors:
    """Add a copy of the shared columns to each response, with the same coefficients for all."""
    assert isinstance(block.terms, SharedTerms)
    terms, n, span = block.terms.stacked, len(own), block.span
    alone = Block(block.name, 0, slice(0, len(terms.names)), terms, None)
    stacked = _assemble(POISSON, [alone], {terms: columns}, [None], 1.0)
    linear_predictor_of = np.insert(
        own.linear_predictor_of, span.start, [block.linear_predictor] * len(block.labels)
    )
    units = np.eye(len(linear_predictor_of))
    parts = [own.flat()._replace(expansion=own.flat().expansion @ np.delete(units, span, axis=0))]
    for response in range(block.terms.responses):
        dense, entries, expansion = stacked.take(slice(response * n, (response + 1) * n)).flat()
        dense = replace(dense, layout=dense.layout + np.array([response, 0]))
        entries = entries._replace(linear_predictors=entries.linear_predictors + response)
        parts.append(Flat(dense, entries, expansion[:, 1:] @ units[span]))
    return WidePredictors.of(Flat.added(parts), linear_predictor_of)


def assemble(
    family: Family,
    blocks: Sequence[Block],
    raw: Mapping[Terms, Sequence[Array]],
    offsets: Sequence[Array | None],
    rate_unit: float,
) -> Predictors:
    """The design of some rows, from each formula's raw columns and each response's offset."""
    shared = next((block for block in blocks if block.is_shared), None)
    if shared is None or shared.terms is None:
        return _assemble(family, blocks, raw, offsets, rate_unit)
    rest = [block for block in blocks if block is not shared]
    places = spans([len(block.labels) for block in rest])
    rest = [block._replace(span=span) for block, span in zip(rest, places, strict=True)]
    own = {terms: columns for terms, columns in raw.items() if terms is not shared.terms}
    return _with_shared(_assemble(family, rest, own, offsets, rate_unit), shared, raw[shared.terms])


def _assemble(
    family: Family,
    blocks: Sequence[Block],
    raw: Mapping[Terms, Sequence[Array]],
    offsets: Sequence[Array | None],
    rate_unit: float,
) -> Predictors:
    sparse = {terms: own for terms, own in raw.items() if isinstance(own, SparseColumns)}
    dense = {terms: sparse[terms].dense if terms in sparse else own for terms, own in raw.items()}
    stack = _Stack(len(next(iter(raw.values()))[0]))
    firsts = {terms: stack.add(terms, columns) for terms, columns in dense.items()}
    layout, link_table = [], np.full((family.size, 2), (IDENTITY, NO_OFFSET), np.int64)
    for block in blocks:
        # The responses of a family with a shared rate all have the same offset.
        offset = (
            offsets[0 if block.parameter else block.linear_predictor] if block.is_rate else None
        )
        if block.terms:
            link = block.parameter.link if block.parameter else family.response_link
            position = NO_OFFSET if offset is None else stack.add(offset, [offset])
            link_table[block.linear_predictor] = LINK_CODES[str(link)], position
            layout += [
                (block.linear_predictor, firsts[block.terms] + j)
                for j in range(len(dense[block.terms]))
            ]
        elif block.is_rate:  # a constant rate multiplies the exposure
            with np.errstate(over="ignore"):
                exposure = stack.columns[_ONES] if offset is None else np.exp(offset)
            layout.append((block.linear_predictor, stack.add(block, [rate_unit * exposure])))
        else:
            layout.append((block.linear_predictor, _ONES))
    matrix = np.empty((len(stack.columns), len(stack.columns[0])))
    as_given = dict(enumerate(stack.columns))
    for terms, first in firsts.items():
        if basis := terms.basis.of_dense if terms in sparse else terms.basis:
            basis.fill(dense[terms], matrix[first : first + len(dense[terms])])
            for position in range(first, first + len(dense[terms])):
                del as_given[position]
    for position, column in as_given.items():
        matrix[position] = column
    predictors = Predictors(matrix, np.array(layout, np.int64).reshape(-1, 2), link_table)
    return _widened(predictors, blocks, sparse) if sparse else predictors

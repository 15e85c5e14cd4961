"""Group terms applied to a table: each grouping with all of its effects, in any formula."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayescount import limits
from bayescount.design.data.table import Table
from bayescount.design.equations import Varying
from bayescount.design.formulas.grammar import RightSide
from bayescount.design.matching.neighbours import SavedAdjacency, adjacency_of
from bayescount.design.matrices.levels import Levels, sole_column
from bayescount.design.matrices.terms import Terms
from bayescount.design.parameters.blocks import safe_name
from bayescount.errors import InputError, listing, printable
from bayescount.latent.bym2 import BYM2
from bayescount.latent.covariance import CovarianceParameterisation
from bayescount.latent.iid import Independent
from bayescount.latent.structure import Structure
from bayescount.latent.term import LatentTerm
from bayescount.support.compilation import Array
from bayescount.support.indexing import spans


class _Piece(NamedTuple):
    """The effects of one term in one slot."""

    terms: Terms
    linear_predictor: int
    #: T, and the effects' blocks: see `CovarianceParameterisation`.
    basis: Array
    blocks: Array


def _piece(terms: Terms, slot: int, first_block: int, correlated: bool, raw: bool) -> _Piece:
    """Uncorrelated effects are so only on the columns as written, which are then only scaled."""
    basis, size = terms.basis, len(terms.names)
    scaling = np.diag(1 / np.hypot(basis.centre, basis.spread))
    blocks = first_block + (np.zeros(size, int) if correlated else np.arange(size))
    return _Piece(terms, slot, basis.to_reported() if correlated and not raw else scaling, blocks)


class Group:
    """One grouping factor. Its parameters are its effects' SDs, their correlations, and any φ."""

    def __init__(
        self, levels: Levels, pieces: list[_Piece], targets: Sequence[str], structure: Structure
    ) -> None:
        self.levels = levels
        self.structure = structure
        self.name = levels.name
        self._pieces = pieces
        #: Such as y:Intercept.
        self.effects = [
            printable(f"{targets[piece.linear_predictor]}:{name}")
            for piece in pieces
            for name in piece.terms.names
        ]
        what = f"Effects of each level of {self.name}"
        limits.require_within(len(self.effects), limits.EFFECTS_PER_LEVEL, what, "Use fewer.")
        if repeated := [name for name in self.effects if self.effects.count(name) > 1]:
            raise InputError(
                f"Two terms give {self.name} the effect {repeated[0]}. A term has an intercept "
                f"unless it says 0, as in (1 | {self.name}) + (0 + x | {self.name})."
            )
        self.linear_predictors = np.array(
            [piece.linear_predictor for piece in pieces for _ in piece.terms.names]
        )
        self.parameterisation = CovarianceParameterisation(
            block_diag(*(piece.basis for piece in pieces)),
            np.concatenate([piece.blocks for piece in pieces]),
            structure.parameters,
        )

    def variable(self, kind: str) -> str:
        """ArviZ's name for one kind of thing about this grouping, such as sd_subject."""
        return safe_name(f"{kind}_{self.name}")

    @property
    def variables(self) -> list[str]:
        """Those of its parameters."""
        return list(self.sizes)

    @property
    def sizes(self) -> dict[str, int]:
        """How many labels each of those has."""
        sizes = {"sd": len(self.effects), "cor": len(self.pairs)}
        sizes |= {parameter.name: 1 for parameter in self.structure.parameters}
        return {self.variable(kind): size for kind, size in sizes.items() if size}

    @property
    def pairs(self) -> list[str]:
        """The correlated effects, such as y:Intercept|y:x."""
        return [
            f"{self.effects[a]}|{self.effects[b]}"
            for a, b in zip(*self.parameterisation.pairs, strict=True)
        ]

    @property
    def labels(self) -> list[str]:
        """Its parameters' labels."""
        return [
            *(f"{self.variable('sd')}[{effect}]" for effect in self.effects),
            *(f"{self.variable('cor')}[{pair}]" for pair in self.pairs),
            *(self.variable(parameter.name) for parameter in self.structure.parameters),
        ]

    @property
    def has_one_row_each(self) -> bool:
        """Whether no two rows share a level."""
        return bool(np.bincount(self.levels.codes).max() == 1)

    def on(self, table: Table, codes: Array) -> LatentTerm:
        """The grouping of some rows, given their levels."""
        columns = np.array([column for p in self._pieces for column in p.terms.columns(table)])
        return LatentTerm(
            codes, self.linear_predictors, columns, self.parameterisation, self.structure
        )


def learn_groups(
    varying: Sequence[Varying],
    terms: Mapping[RightSide, Terms],
    table: Table,
    targets: Sequence[str],
    raw: bool,
    maps: Mapping[str, SavedAdjacency],
) -> list[Group]:
    """One group for each grouping factor. `targets` names the slots."""
    by_factors: dict[frozenset, list[Varying]] = {}
    for each in varying:
        by_factors.setdefault(frozenset(each.term.by), []).append(each)
    groups = []
    for own in by_factors.values():
        blocks = spans([len(terms[each.term.right].names) for each in own])
        pieces = [
            _piece(terms[term.right], slot, span.start, term.correlated, raw)
            for (term, slots), span in zip(own, blocks, strict=True)
            for slot in slots
        ]
        saved = maps.get(sole_column(own[0].term.by) or "")
        levels = Levels(own[0].term.by, table, saved["areas"] if saved else ())
        structure = BYM2(adjacency_of(saved, levels.labels)) if saved else Independent(len(levels))
        groups.append(Group(levels, pieces, targets, structure))
    _require_distinct(groups)
    return groups


def is_nested(inner: Array, outer: Array) -> bool:
    """Whether each level of one set of codes lies within a single level of another."""
    parents = np.empty(inner.max() + 1, int)
    parents[inner] = outer
    return bool((parents[inner] == outer).all())


def _require_distinct(groups: Sequence[Group]) -> None:
    for j, one in enumerate(groups):
        for other in groups[:j]:
            shared = [effect for effect in one.effects if effect in other.effects]
            is_alike = shared and len(one.levels) == len(other.levels)
            if is_alike and is_nested(one.levels.codes, other.levels.codes):
                raise InputError(
                    f"{other.name} and {one.name} put the rows into the same groups, so their "
                    f"effects on {listing(shared)} cannot be told apart. Remove one."
                )

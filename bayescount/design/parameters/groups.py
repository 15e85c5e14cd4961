"""Random-effects terms applied to a table: each grouping with all its effects, in any formula."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from bayescount import limits
from bayescount.design.data.table import Table
from bayescount.design.equations import Varying
from bayescount.design.formulas.grammar import GroupTerm, RightSide, label
from bayescount.design.formulas.groupings import area_column
from bayescount.design.matching.neighbours import SavedAdjacency, adjacency_of
from bayescount.design.matrices.levels import Levels
from bayescount.design.matrices.terms import Terms
from bayescount.design.parameters.blocks import safe_name
from bayescount.design.parameters.series import SeriesLevels
from bayescount.errors import InputError, listing, printable
from bayescount.latent.bym2 import BYM2
from bayescount.latent.covariance import CovarianceParameterisation
from bayescount.latent.iid import Independent
from bayescount.latent.structure import Structure
from bayescount.latent.term import LatentTerm
from bayescount.support.compilation import Array
from bayescount.support.indexing import spans


class _Piece(NamedTuple):
    """The random effects of one term in one linear predictor."""

    terms: Terms
    linear_predictor: int
    #: The effects' basis T and their covariance blocks, as `CovarianceParameterisation` takes them.
    basis: Array
    blocks: Array


def _piece(terms: Terms, k: int, first_block: int, correlated: bool, raw: bool) -> _Piece:
    """The effects of one term in linear predictor k.

    Effects that are uncorrelated on the columns as written would be correlated on orthonormal
    ones, so their columns are only scaled.
    """
    basis, size = terms.basis, len(terms.names)
    scaling = np.diag(1 / np.hypot(basis.centre, basis.spread))
    blocks = first_block + (np.zeros(size, int) if correlated else np.arange(size))
    return _Piece(terms, k, basis.to_reported() if correlated and not raw else scaling, blocks)


class Group:
    """One grouping factor of a GLMM.

    Its parameters are the variance components (its random effects' SDs and correlations), and any
    that its structure has, such as BYM2's φ.
    """

    def __init__(
        self,
        levels: Levels,
        pieces: list[_Piece],
        targets: Sequence[str],
        structure: Structure,
        series: SeriesLevels | None = None,
    ) -> None:
        self.levels = levels
        #: For an ``ar1`` term: the series and the time of each level.
        self.series = series
        self.structure = structure
        self.name = levels.name
        self._pieces = pieces
        #: The name of each of a level's random effects, such as y:Intercept.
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
        """The names of the ArviZ variables that hold its parameters."""
        return list(self.sizes)

    @property
    def sizes(self) -> dict[str, int]:
        """How many parameters each of its ArviZ variables holds."""
        sizes = {"sd": len(self.effects), "cor": len(self.pairs)}
        sizes |= {parameter.name: 1 for parameter in self.structure.parameters}
        return {self.variable(kind): size for kind, size in sizes.items() if size}

    @property
    def pairs(self) -> list[str]:
        """The names of the pairs of correlated effects, such as y:Intercept|y:x."""
        return [
            f"{self.effects[a]}|{self.effects[b]}"
            for a, b in zip(*self.parameterisation.pairs, strict=True)
        ]

    @property
    def labels(self) -> list[str]:
        """The labels of the grouping's parameters: SDs, correlations, and then its structure's."""
        return [
            *(f"{self.variable('sd')}[{effect}]" for effect in self.effects),
            *(f"{self.variable('cor')}[{pair}]" for pair in self.pairs),
            *(self.variable(parameter.name) for parameter in self.structure.parameters),
        ]

    @property
    def area_graph(self) -> csr_array | None:
        """The adjacency matrix of its areas, which are its levels or else its series."""
        return self.series.adjacency if self.series else self.structure.adjacency

    @property
    def has_one_row_each(self) -> bool:
        """Whether no two rows share a level."""
        return bool(np.bincount(self.levels.codes).max() == 1)

    def on(self, table: Table, codes: Array) -> LatentTerm:
        """The grouping's latent term on some rows, given their levels' codes."""
        columns = np.array([column for p in self._pieces for column in p.terms.columns(table)])
        unseen = self.series.among_unseen(table, codes) if self.series else None
        return LatentTerm(
            codes, self.linear_predictors, columns, self.parameterisation, self.structure, unseen
        )


def _structured_levels(
    term: GroupTerm, table: Table, graphs: Mapping[str, SavedAdjacency]
) -> tuple[Levels, Structure, SeriesLevels | None]:
    """A term's levels, the structure among them, and for ``ar1`` where they lie in time."""
    saved = graphs.get(area_column(term) or "")
    if term.is_spatial and not saved:
        raise InputError(
            "spatial=True needs the areas' neighbours: "
            f"neighbours={{{area_column(term)!r}: edges}}."
        )
    levels = Levels(term.by, table, saved["areas"] if saved else ())
    adjacency = adjacency_of(saved, levels.factor_values[0]) if saved else None
    if term.is_serial:
        series = SeriesLevels(levels, levels.columns[-1], table, adjacency)
        return levels, series.structure, series
    return levels, Independent(len(levels)) if adjacency is None else BYM2(adjacency), None


def learn_groups(
    varying: Sequence[Varying],
    terms: Mapping[RightSide, Terms],
    table: Table,
    targets: Sequence[str],
    raw: bool,
    graphs: Mapping[str, SavedAdjacency],
) -> list[Group]:
    """One `Group` for each grouping factor. `targets` names the linear predictors."""
    by_factors: dict[Hashable, list[Varying]] = {}
    for each in varying:
        term = each.term
        key = (term.by, term.is_spatial) if term.is_serial else frozenset(term.by)
        by_factors.setdefault(key, []).append(each)
    groups, of_series = [], [label(key[0]) for key in by_factors if isinstance(key, tuple)]
    if repeated := [name for name in of_series if of_series.count(name) > 1]:
        raise InputError(f"The ar1() terms of {repeated[0]} must agree on spatial=.")
    for own in by_factors.values():
        blocks = spans([len(terms[each.term.right].names) for each in own])
        pieces = [
            _piece(terms[term.right], k, span.start, term.correlated, raw)
            for (term, linear_predictors), span in zip(own, blocks, strict=True)
            for k in linear_predictors
        ]
        levels, structure, series = _structured_levels(own[0].term, table, graphs)
        if series is None and label(own[0].term.by) in of_series:  # as in ar1(t) + (1 | t)
            levels.name += ".1"
        groups.append(Group(levels, pieces, targets, structure, series))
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
            is_alike = is_alike and not (one.series or other.series)
            if is_alike and is_nested(one.levels.codes, other.levels.codes):
                raise InputError(
                    f"{other.name} and {one.name} put the rows into the same groups, so their "
                    f"effects on {listing(shared)} cannot be told apart. Remove one."
                )

"""The linear predictors of some rows, as a function of a point: θ, then any group effects.

A row's effects are *known*, as those of a level that was fitted, or 0, or *open*: those of a group
that the fit says nothing of, which are only known to come from N(0, Σ).
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, hstack

from bayescount.design.design import Layout
from bayescount.design.parameters.layout import Parameters
from bayescount.errors import choose
from bayescount.fits.uncertainty import Jacobian
from bayescount.latent.term import LatentTerm, add_all_effects
from bayescount.numerics.likelihood.predictors import Predictors
from bayescount.support.compilation import Array

_SYNONYMS = {"conditional": "fitted", "marginal": "average", "none": "zero", "typical": "zero"}


def effects_choice(effects: str) -> str:
    """Check the argument ``effects``."""
    return choose("value of effects", effects, ["fitted", "zero", "average"], _SYNONYMS)


def _only(term: LatentTerm, rows: Array) -> LatentTerm:
    """The same grouping, with no effect outside some rows."""
    return replace(term, columns=term.columns * rows)


@dataclass(frozen=True, eq=False)
class Linear:
    """Each grouping appears twice, with its columns set to 0 where its effects are not so."""

    predictors: Predictors
    known: list[LatentTerm]
    open: list[LatentTerm]
    #: Where each grouping's coordinates stand in θ, and the length of θ.
    term_spans: list[slice]
    size: int

    @classmethod
    def of(
        cls, layout: Layout, parameters: Parameters, effects: str, fitted: Collection[int] = ()
    ) -> "Linear":
        """`effects` is as in `Result.predict`, except for the groupings at positions `fitted`."""
        known, open_ = [], []
        for position, term in enumerate(layout.latent_terms):
            is_seen, choice = term.codes >= 0, "fitted" if position in fitted else effects
            own = _only(term, is_seen & (choice == "fitted"))
            known.append(replace(own, codes=np.maximum(term.codes, 0)))
            open_.append(_only(term, ~is_seen & (choice == "fitted") | (choice == "average")))
        term_spans = [span for _, span in parameters.groups]
        return cls(layout.predictors, known, open_, term_spans, len(parameters))

    def __len__(self) -> int:
        return len(self.predictors)

    def take(self, rows: Array | slice) -> "Linear":
        """The same for a selection of rows."""
        return replace(
            self,
            predictors=self.predictors.take(rows),
            known=[term.take(rows) for term in self.known],
            open=[term.take(rows) for term in self.open],
        )

    def averaged(self) -> "Linear":
        """One row with the average linear predictors, for rows that share their groups."""

        def merged(term: LatentTerm) -> LatentTerm:
            columns = term.columns.mean(axis=1, keepdims=True)
            return replace(term, codes=term.codes[:1], columns=columns)

        return replace(
            self,
            predictors=self.predictors.averaged(),
            known=list(map(merged, self.known)),
            open=list(map(merged, self.open)),
        )

    def shifted(self, shift: Array) -> "Linear":
        """The same rows with (K, n) added to their linear predictors."""
        return replace(self, predictors=self.predictors.with_offsets(shift))

    @cached_property
    def open_linear_predictors(self) -> set[int]:
        """The slots in which some row has an open effect."""
        return {int(s) for g in self.open for s in g.linear_predictors[g.columns.any(axis=1)]}

    def at(self, point: Array) -> Array:
        """(K, n), with the open effects at 0."""
        linear = self.predictors.linear(point)
        add_all_effects(self.known, linear, point[self.size :])
        return linear

    def arguments(self, point: Array) -> Array:
        """The kernel arguments (n, K) there."""
        if not self.known:
            return self.predictors.arguments(point)
        return self.predictors.linked(self.at(point))

    def drawn(self, point: Array, generator: np.random.Generator) -> Array:
        """The kernel arguments with the open effects drawn, once for each level."""
        if not self.open_linear_predictors:
            return self.arguments(point)
        linear = self.at(point)
        for term, span in zip(self.open, self.term_spans, strict=True):
            levels, codes = np.unique(term.codes, return_inverse=True)
            effects = term.draw_levels(levels, point[span], generator)
            replace(term, codes=codes).add_effects(linear, effects)
        return self.predictors.linked(linear)

    def _loadings(self, term: LatentTerm) -> Array:
        """(n, K, q): what each of a level's effects adds to each of a row's slots."""
        loadings = np.zeros(
            (len(self), len(self.predictors.link_table), len(term.linear_predictors))
        )
        loadings[:, term.linear_predictors, np.arange(len(term.linear_predictors))] = term.columns.T
        return loadings

    @cached_property
    def _open_loadings(self) -> list[Array]:
        return list(map(self._loadings, self.open))

    def open_root(self, point: Array) -> Array:
        """(n, K, Q): takes Q standard normals to what the open effects add to each row's slots."""
        parts = zip(self.open, self.term_spans, self._open_loadings, strict=True)
        return np.concatenate(
            [z @ g.parameterisation.factor(point[span]) for g, span, z in parts], axis=2
        )

    def open_covariance(self, point: Array) -> Array:
        """(n, K, K): the covariance that the open effects give to each row's slots."""
        root = self.open_root(point)
        return np.asarray(root @ root.swapaxes(1, 2))

    def through_covariance(self, point: Array, hessian: Array) -> Array:
        """(n, k): what Σ adds to the slopes of an average over the open effects: ½ tr(E[H] dV)."""
        by_theta = np.zeros((len(self), self.size))
        for g, span, z in zip(self.open, self.term_spans, self._open_loadings, strict=True):
            changes = g.parameterisation.covariance_derivatives(point[span])
            by_theta[:, span] = (
                np.einsum("nef,pef->np", z.swapaxes(1, 2) @ hessian @ z, changes) / 2
            )
        return by_theta

    def _by_effects(self, gradient: Array) -> csr_array | None:
        pieces = []
        for term in self.known:
            values = term.columns * gradient.T[term.linear_predictors]
            places = np.broadcast_arrays(np.arange(len(self)), term.positions(term.codes))
            ends = tuple(side.ravel() for side in places)
            pieces.append(csr_array((values.ravel(), ends), shape=(len(self), term.size)))
        return hstack(pieces, "csr") if pieces else None

    def _padded(self, by_rows: Array) -> Array:
        return np.pad(by_rows, [(0, 0), (0, self.size - by_rows.shape[1])])

    def jacobian(self, gradient: Array) -> Jacobian:
        """Of one quantity in each row, from its gradient (n, K) in the row's slots."""
        return Jacobian(self._padded(self.predictors.spread(gradient)), self._by_effects(gradient))

    def total_jacobian(self, gradient: Array, weights: Array) -> Jacobian:
        """Of the weighted sum of those quantities."""
        by_theta = self.predictors.sum_gradients(weights, np.ascontiguousarray(gradient))
        by_row = self._by_effects(gradient)
        by_effects = None if by_row is None else csr_array(weights[None]) @ by_row
        return Jacobian(self._padded(by_theta[None]), by_effects)

"""The linear predictors of some rows, as a function of a point: θ, then any random effects.

A row's random effects are *known*, as are those of a level that was fitted, or are set to 0, or are
*marginalised*. Marginalised effects, such as those of a new group, are only known to come from N(0,
Σ), and predictions average over that distribution.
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
    """The latent term with its columns set to 0 outside the rows of a mask."""
    return replace(term, columns=term.columns * rows)


@dataclass(frozen=True, eq=False)
class Linear:
    """The linear predictors Xβ + Zb of some rows.

    Each latent term is in both `known` and `marginalised`. In each list, its columns are 0 in the
    rows whose effects are not of that kind.
    """

    predictors: Predictors
    known: list[LatentTerm]
    marginalised: list[LatentTerm]
    #: Where each latent term's coordinates stand in θ, and the length of θ.
    term_spans: list[slice]
    size: int

    @classmethod
    def of(
        cls, layout: Layout, parameters: Parameters, effects: str, fitted: Collection[int] = ()
    ) -> "Linear":
        """The linear predictors of a layout's rows, with `effects` as in `Result.predict`.

        The terms at the positions `fitted` take their fitted effects, whatever `effects` says.
        """
        known, marginalised = [], []
        for position, term in enumerate(layout.latent_terms):
            is_seen, choice = term.codes >= 0, "fitted" if position in fitted else effects
            own = _only(term, is_seen & (choice == "fitted"))
            known.append(replace(own, codes=np.maximum(term.codes, 0)))
            marginalised.append(
                _only(term, ~is_seen & (choice == "fitted") | (choice == "average"))
            )
        term_spans = [span for _, span in parameters.groups]
        return cls(layout.predictors, known, marginalised, term_spans, len(parameters))

    def __len__(self) -> int:
        return len(self.predictors)

    def take(self, rows: Array | slice) -> "Linear":
        """The linear predictors of a selection of rows."""
        return replace(
            self,
            predictors=self.predictors.take(rows),
            known=[term.take(rows) for term in self.known],
            marginalised=[term.take(rows) for term in self.marginalised],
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
            marginalised=list(map(merged, self.marginalised)),
        )

    def shifted(self, shift: Array) -> "Linear":
        """The same rows with (K, n) added to their linear predictors."""
        return replace(self, predictors=self.predictors.with_offsets(shift))

    @cached_property
    def marginalised_predictors(self) -> set[int]:
        """The linear predictors in which some row has a marginalised effect."""
        used = (term.linear_predictors[term.columns.any(axis=1)] for term in self.marginalised)
        return {int(k) for positions in used for k in positions}

    def at(self, point: Array) -> Array:
        """The linear predictors (K, n) at a point, with the marginalised effects at 0."""
        linear = self.predictors.linear(point)
        add_all_effects(self.known, linear, point[self.size :])
        return linear

    def arguments(self, point: Array) -> Array:
        """The kernel arguments (n, K) at a point, with the marginalised effects at 0."""
        if not self.known:
            return self.predictors.arguments(point)
        return self.predictors.linked(self.at(point))

    def drawn(self, point: Array, generator: np.random.Generator) -> Array:
        """The kernel arguments with the marginalised effects drawn, once for each level."""
        if not self.marginalised_predictors:
            return self.arguments(point)
        return self.predictors.linked(
            self.predictors.linear(point) + self.effects(point, generator)
        )

    def effects(self, point: Array, generator: np.random.Generator) -> Array:
        """What the random effects add to the linear predictors (K, n), with unknown ones drawn."""
        linear = np.zeros((len(self.predictors.link_table), len(self)))
        add_all_effects(self.known, linear, point[self.size :])
        if not self.marginalised_predictors:
            return linear
        for term, span in zip(self.marginalised, self.term_spans, strict=True):
            levels, codes = np.unique(term.codes, return_inverse=True)
            effects = term.draw_levels(levels, point[span], generator)
            replace(term, codes=codes).add_effects(linear, effects)
        return linear

    def _loadings(self, term: LatentTerm) -> Array:
        """What each of a level's q effects adds to each row's linear predictors: (n, K, q)."""
        loadings = np.zeros(
            (len(self), len(self.predictors.link_table), len(term.linear_predictors))
        )
        loadings[:, term.linear_predictors, np.arange(len(term.linear_predictors))] = term.columns.T
        return loadings

    @cached_property
    def _marginalised_loadings(self) -> list[Array]:
        return list(map(self._loadings, self.marginalised))

    def marginalised_factor(self, point: Array) -> Array:
        """A factor ZΛ, of shape (n, K, Q), of each row's `marginalised_covariance`.

        It turns Q standard normals into what the marginalised effects add to the linear predictors.
        """
        parts = zip(self.marginalised, self.term_spans, self._marginalised_loadings, strict=True)
        return np.concatenate(
            [z @ term.parameterisation.factor(point[span]) for term, span, z in parts], axis=2
        )

    def marginalised_covariance(self, point: Array) -> Array:
        """The covariance V (n, K, K) of each row's linear predictors from marginalised effects."""
        factor = self.marginalised_factor(point)
        return np.asarray(factor @ factor.swapaxes(1, 2))

    def variance_component_gradient(self, point: Array, hessian: Array) -> Array:
        """The gradient (n, k) in the variance components of an average over marginalised effects.

        It is ½ tr(E[H] dV), where E[H] is the integrand's average Hessian in the linear predictors
        and V is `marginalised_covariance`.
        """
        by_theta = np.zeros((len(self), self.size))
        for term, span, z in zip(
            self.marginalised, self.term_spans, self._marginalised_loadings, strict=True
        ):
            derivatives = term.parameterisation.covariance_derivatives(point[span])
            by_theta[:, span] = (
                np.einsum("nef,pef->np", z.swapaxes(1, 2) @ hessian @ z, derivatives) / 2
            )
        return by_theta

    def _by_effects(self, gradient: Array) -> csr_array | None:
        pieces = []
        for term in self.known:
            values = term.columns * gradient.T[term.linear_predictors]
            rows_and_columns = np.broadcast_arrays(np.arange(len(self)), term.positions(term.codes))
            indices = tuple(side.ravel() for side in rows_and_columns)
            pieces.append(csr_array((values.ravel(), indices), shape=(len(self), term.size)))
        return hstack(pieces, "csr") if pieces else None

    def _padded(self, by_rows: Array) -> Array:
        return np.pad(by_rows, [(0, 0), (0, self.size - by_rows.shape[1])])

    def jacobian(self, gradient: Array) -> Jacobian:
        """The Jacobian of one quantity per row, from its gradient (n, K) in that row's η."""
        return Jacobian(self._padded(self.predictors.spread(gradient)), self._by_effects(gradient))

    def total_jacobian(self, gradient: Array, weights: Array) -> Jacobian:
        """The Jacobian of a weighted sum over rows, from each row's gradient (n, K)."""
        by_theta = self.predictors.sum_gradients(weights, np.ascontiguousarray(gradient))
        by_row = self._by_effects(gradient)
        by_effects = None if by_row is None else csr_array(weights[None]) @ by_row
        return Jacobian(self._padded(by_theta[None]), by_effects)

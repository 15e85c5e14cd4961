"""BYM2 from its definition, with dense matrices and none of the library's code."""

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.csgraph import connected_components
from scipy.special import gammaln


def structured_covariance(areas, edges):
    """Each part's pseudo-inverse Laplacian, scaled to a geometric mean variance of 1."""
    position = {name: j for j, name in enumerate(areas)}
    adjacency = np.zeros((len(position),) * 2)
    for a, b in edges.itertuples(index=False):
        adjacency[position[a], position[b]] = adjacency[position[b], position[a]] = 1
    count, parts = connected_components(adjacency)
    covariance = np.eye(len(adjacency))
    for part in range(count):
        if (own := parts == part).sum() > 1:
            block = adjacency[np.ix_(own, own)]
            inverse = np.linalg.pinv(np.diag(block.sum(axis=1)) - block, 1e-10, hermitian=True)
            covariance[np.ix_(own, own)] = inverse / np.exp(np.log(inverse.diagonal()).mean())
    return covariance


def mixed(structured, share):
    """BYM2's covariance at an SD of 1, where `share` is the spatial share φ."""
    return (1 - share) * np.eye(len(structured)) + share * structured


def poisson_laplace(y, fixed, covariance):
    """Laplace's log-likelihood, and the conditional mode and covariance of an effect per row."""
    values, vectors = np.linalg.eigh(covariance)
    factor, u = vectors * np.sqrt(values.clip(0)), np.zeros(len(y))
    for _ in range(200):
        mu = np.exp(fixed + factor @ u)
        precision = np.eye(len(y)) + factor.T * mu @ factor
        step = np.linalg.solve(precision, factor.T @ (y - mu) - u)
        if np.abs(step).max() < 1e-10:
            break
        u += step / max(1, np.abs(factor @ step).max())
    log_joint = np.sum(y * np.log(mu) - mu - gammaln(y + 1)) - u @ u / 2
    llf = log_joint - np.linalg.slogdet(precision)[1] / 2
    return llf, factor @ u, factor @ np.linalg.solve(precision, factor.T)


def highest_laplace(y, columns, offset, structured):
    """The maximum of Laplace's log-likelihood over β, the SD and φ, from several starts."""

    def loss(p):
        covariance = p[-2] ** 2 * mixed(structured, p[-1])
        return -poisson_laplace(y, offset + columns @ p[:-2], covariance)[0]

    beta = np.linalg.lstsq(columns, np.log(y + 0.5) - offset)[0]
    bounds = [(b - 5, b + 5) for b in beta] + [(0, 5), (0, 1)]
    starts = [[*beta, sd, share] for sd in (0.05, 0.5) for share in (0, 0.5, 1)]
    return -min(minimize(loss, start, bounds=bounds).fun for start in starts)


def cut_graph(counties, edges):
    """North Carolina's adjacency graph, cut into two parts and three islands."""
    is_west, islands = counties.set_index("county")["lon"] < -80, ["Wake", "Dare", "Ashe"]
    sides = edges.apply(lambda names: names.map(is_west))
    return edges[(sides.iloc[:, 0] == sides.iloc[:, 1]) & ~edges.isin(islands).any(axis=1)]

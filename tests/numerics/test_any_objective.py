"""The search on objectives that are no likelihood. SciPy gives the right answers."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize

from bayescount.numerics.curvature import examine
from bayescount.numerics.objectives.base import Objective, Value
from bayescount.numerics.objectives.space import Bounds, LinearBounds, ParameterSpace
from bayescount.numerics.objectives.wrappers import Bounded
from bayescount.numerics.optimize.newton import maximize


class Rosenbrock(Objective):
    space = ParameterSpace(np.full(3, -np.inf), np.full(3, np.inf))

    def __call__(self, theta):
        return Value(
            -optimize.rosen(theta), -optimize.rosen_der(theta), -optimize.rosen_hess(theta)
        )


class Ridge(Rosenbrock):
    def __call__(self, t):
        return super().__call__(t).plus(Value(-0.01 * t @ t, -0.02 * t, -0.02 * np.eye(3)))


def test_a_curved_valley():
    path = maximize(Rosenbrock(), np.array([-1.2, 0.2, 0.3]))
    assert_allclose(path.theta, 1, atol=1e-6)
    covariance = examine(Rosenbrock(), path.theta, path.value).covariance
    assert_allclose(covariance, np.linalg.inv(optimize.rosen_hess(np.ones(3))), rtol=1e-4)


def test_with_a_penalty_a_box_and_a_linear_bound():
    upper, row = np.array([0.7, np.inf, np.inf]), np.array([[0.0, 1.0, 1.0]])
    objective = Bounded(
        Ridge(), Bounds(Ridge.space.lower, upper, LinearBounds(row, [-np.inf], [0.6]))
    )
    expected = optimize.minimize(
        lambda t: optimize.rosen(t) + 0.01 * t @ t,
        np.zeros(3),
        bounds=[(None, end) for end in upper],
        constraints=optimize.LinearConstraint(row, ub=0.6),
        tol=1e-14,
    )
    assert_allclose(maximize(objective, np.zeros(3)).theta, expected.x, atol=1e-5)

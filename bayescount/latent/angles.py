"""Angles as the working coordinates of parameters that lie between two bounds.

The parameter follows the sine of its angle. So every angle is valid, the bounds themselves are
reached at ±π/2, and a search can pass smoothly through a bound and come back.
"""

from typing import Any

import numpy as np

from bayescount.support.compilation import Array

RIGHT_ANGLE = np.pi / 2


def from_angle(angle: Any, lower: Array | float, upper: Array | float) -> Any:
    """The value between two bounds that an angle stands for. The angle may be a jet."""
    return (lower + upper) / 2 + (upper - lower) / 2 * np.sin(angle)


def to_angle(value: Array | float, lower: Array | float, upper: Array | float) -> Array:
    """The angle in [-π/2, π/2] that stands for a value between two bounds."""
    return np.asarray(np.arcsin(np.clip((2 * value - (lower + upper)) / (upper - lower), -1, 1)))

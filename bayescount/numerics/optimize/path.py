"""The record of a search: its iterates, and the maxima that it found."""

from typing import NamedTuple

from bayescount.numerics.objectives.base import Value
from bayescount.support.compilation import Array

STALLED = "no step raises the likelihood any more"


class Iterate(NamedTuple):
    """One point of a search, in working coordinates."""

    theta: Array
    llf: float
    gradient: Array


class Maximum(NamedTuple):
    """A local maximum, or a point far along the way to a supremum at infinity."""

    theta: Array
    llf: float
    #: Which of the reported parameters diverge there, as under separation.
    diverging: Array

    @property
    def finite(self) -> bool:
        """Whether every parameter has a finite value."""
        return not self.diverging.any()


class Path(NamedTuple):
    """The iterates of a search, the value at the last, and why it failed if it did."""

    iterates: list[Iterate]
    value: Value
    failure: str = ""
    #: The maxima that other starts led to, highest first.
    others: tuple[Maximum, ...] = ()
    #: The next step, which was not taken because it was within the tolerance.
    remaining: Array | None = None

    @property
    def theta(self) -> Array:
        """The last iterate."""
        return self.iterates[-1].theta

    def then(self, further: "Path") -> "Path":
        """This path, with its last iterate replaced by the path that goes on from there."""
        return further._replace(iterates=[*self.iterates[:-1], *further.iterates])

    @property
    def highest_llf(self) -> float:
        """The highest log-likelihood that the search met, here or at another maximum."""
        return max([self.value.llf, *(maximum.llf for maximum in self.others)])


def visit(theta: Array, value: Value) -> Iterate:
    """Record a point."""
    return Iterate(theta, value.llf, value.gradient)


def out_of_iterations(maxiter: int) -> str:
    """The failure message of a search that reached `maxiter` before it converged."""
    return f"stopped at maxiter={maxiter} while still moving; raise maxiter"

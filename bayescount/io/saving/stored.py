"""What a saved file holds, as the package's own records."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from bayescount.bayes.priors.choice import PriorChoice
from bayescount.design.design import Design
from bayescount.fits.fit import Estimate
from bayescount.spatial.gwr.fit import LocalFit


class Stored(NamedTuple):
    """The contents of a saved result.

    An MLE or a MAP has an `estimate`. Draws have ArviZ's `groups`, and their own `notes`.
    """

    kind: Literal["mle", "map", "posterior", "prior", "local"]
    design: Design
    priors: PriorChoice
    estimate: Estimate | None = None
    groups: Mapping[str, Any] | None = None
    notes: Sequence[str] = ()
    #: The geographically weighted fit, if the result is one. `estimate` is then the global fit.
    local: LocalFit | None = None

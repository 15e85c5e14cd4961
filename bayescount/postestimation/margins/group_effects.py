"""The table behind `Result.group_effects`."""

import numpy as np
import pandas as pd
from scipy.sparse import eye_array

from bayescount.errors import InputError
from bayescount.fits.fit import Fit
from bayescount.fits.uncertainty import Jacobian
from bayescount.support.display import ordered_index


def group_effects(fit: Fit, alpha: float) -> pd.DataFrame:
    """A row for each random effect: its conditional mode (BLUP), or its posterior summary."""
    groups, size = fit.design.groups, len(fit.params)
    if not groups:
        raise InputError("The model has no group effects. A term such as (1 | g) adds them.")
    keys = [
        (g.name, level, effect) for g in groups for level in g.levels.labels for effect in g.effects
    ]
    jacobian = Jacobian(np.zeros((len(keys), size)), eye_array(len(keys), format="csr"))
    columns = fit.uncertainty.summarise(lambda point: point[size:], lambda _: jacobian, alpha)
    index = ordered_index(keys, ["group", "level", "effect"])
    return pd.DataFrame(np.transpose(columns), index, ["estimate", "se", "lower", "upper"])

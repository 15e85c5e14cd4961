"""Series of counts that several tests share."""

import numpy as np
import pandas as pd
from cases import real_table

BELTS = "DriversKilled ~ law + sine + cosine"


def seatbelts():
    """Car drivers killed in Great Britain, by month from 1969 to 1984."""
    data = real_table("datasets/Seatbelts").rename(columns={"rownames": "t"})
    angle, months = 2 * np.pi * data["t"] / 12, pd.date_range("1969", periods=192, freq="ME")
    return data.assign(sine=np.sin(angle), cosine=np.cos(angle), month=months)


def ragged_panel(correlation=0.0, seed=0):
    """Three weekly series of unequal length, with gaps, in a random order."""
    rng, parts = np.random.default_rng(seed), []
    for name, length in {"north": 60, "east": 45, "west": 20}.items():
        t, latent = np.arange(length), np.zeros(length)
        for step in t[1:]:
            latent[step] = correlation * (latent[step - 1] + 0.4 * rng.standard_normal())
        x = rng.standard_normal(length)
        y = rng.poisson(np.exp(2 + 0.3 * x + latent))
        parts.append(pd.DataFrame({"g": name, "t": t, "x": x, "y": y}).drop([5, 6, 11, 13]))
    data = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=seed)
    mondays = pd.Timestamp("2020-10-05") + pd.to_timedelta(7 * data["t"], "D")
    return data.assign(week=mondays.dt.strftime("%G-W%V"))


def steps_apart(data):
    """For every two rows of a panel: how many steps the second is later, or NaN across series."""
    g, t = data["g"].to_numpy(object), data["t"].to_numpy()
    return np.where(g[:, None] == g, t - t[:, None], np.nan)

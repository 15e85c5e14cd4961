"""What a ranking of families says, in words."""

import pandas as pd

from bayescount.design.design import Design
from bayescount.errors import listing

#: Models within this much AICc of one another fit about as well (Burnham and Anderson 2002).
TIE = 2.0
_FAILS = 0.01
_CHECKS = {
    "zeros": "the number of zeros",
    "dispersion": "the dispersion",
    "largest": "the largest count",
    "correlation": "the correlation",
}


def _named(name: str) -> str:
    is_separate = "+" in name and "(" not in name
    return f"separate fits ({' and '.join(name.split('+'))})" if is_separate else name


def no_zeros_advice(responses: list[str], design: Design) -> str:
    """Why families with a zero part are not ranked for some responses."""
    statement = (
        f"There is no zero in {listing(responses)}, so hurdle and zero-inflated families are left "
        "out: their zero part would have nothing to fit."
    )
    if len(design.responses) > 1 or design.response_type.ends[0] > 0:
        return statement
    return f"{statement} If a zero could not have been recorded, pass truncated=(1, None)."


def advice(table: pd.DataFrame) -> list[str]:
    """Sentences on the simplest of the best families, its rivals, and the checks that it fails."""
    near = table[table["delta_aicc"] <= TIE]
    choice = str(near["k"].idxmin())
    row, others = table.loc[choice], table.drop(choice)
    # One more parameter that adds nothing leaves a model 2 behind, and is no rival.
    is_redundant = (others["k"] > row["k"]) & (others["llf"] < row["llf"] + 0.5)
    rivals = others.index[(others["aicc"] <= row["aicc"] + TIE) & ~is_redundant]
    if len(rivals):
        found = [
            f"The evidence points to {_named(choice)}, but the data cannot choose between it and "
            f"{listing(map(_named, rivals))}: they are within {TIE:g} in AICc."
        ]
    else:
        behind = others["aicc"][~is_redundant] - row["aicc"]
        margin = f", by {behind.min():.1f} over {_named(behind.idxmin())}" if len(behind) else ""
        found = [f"The evidence points to {_named(choice)}, with the lowest AICc{margin}."]
    if failed := [text for name, text in _CHECKS.items() if row.get(name, 1) <= _FAILS]:
        remedy = "A term may be missing, or another parameter may need a formula."
        if row.get("correlation", 1) <= _FAILS:
            remedy = "The dependence may need a formula, or an effect for each row, (1 | row)."
        found.append(f"Even it does not reproduce {listing(failed)}. {remedy}")
    return found

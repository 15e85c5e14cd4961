"""The case-study tables."""

from importlib.resources import files

import pandas as pd

from bayescount.errors import unknown

__all__ = ["describe", "load", "names"]

_DESCRIPTIONS = {
    "hiv_aids": """\
New HIV and AIDS cases in 35 districts of East Java, 2012.

hiv, aids      new cases
age_25_29      % of residents aged 25 to 29
low_education  % of residents with low education
condom_use     % of fertile couples who use condoms
counselling    % who attend health counselling
insured        % covered by public health insurance

Source: the health profiles of Trenggalek and Ponorogo regencies, tabulated by S. U. Wijaya
(2017), master's thesis, Institut Teknologi Sepuluh Nopember.""",
    "maternal_infant": """\
Maternal and infant deaths in 24 districts of South Sulawesi.

maternal_deaths, infant_deaths  deaths
complications_treated           % of obstetric complications treated
family_planning                 % active in family planning
breastfeeding                   % exclusively breastfed
antenatal_visits                % with four antenatal visits
attended_births                 % of births attended by health staff

A few percentages are above 100 in the source, and are left so.
Source: the South Sulawesi provincial health profile, published in 2021.""",
    "horseshoe_crabs": """\
Satellite males around each of 173 nesting female horseshoe crabs.

satellites        number of satellite males
dark, worn_spine  colour and spine condition, as 0 or 1
width             cm
weight            kg

Row 102 (index 101) weighs 22.50 kg, evidently for 2.25. The published fit used that value, so
it stays.
Source: Agresti (2007), with colour and spine condition recoded by W. Wahyuni (2011), bachelor's
thesis, Universitas Indonesia.""",
    "nc_sids": """\
Sudden infant deaths in the 100 counties of North Carolina, in 1974-78 and in 1979-84.

deaths_74, deaths_79                    sudden infant deaths in each period
births_74, births_79                    births
nonwhite_births_74, nonwhite_births_79  those of them that were recorded as non-white
lon, lat                                the county's position, in degrees

Source: Cressie and Read (1985), by way of the R package spData (CC0).""",
    "nc_sids_neighbours": """\
The pairs of counties in nc_sids that are neighbours, each pair once.

county, neighbour  the two counties

Source: Cressie and Read (1985), by way of the R package spData (CC0).""",
    "central_java_leprosy": """\
Leprosy cases in the 35 districts of Central Java, 2023.

cases               cases of leprosy
density             people per km²
healthy_housing     % of housing that is healthy
safe_water          safe drinking water
safe_public_places  the number of safe public places
sanitation          adequate sanitation
lon, lat            the district's position, in degrees

The source calls safe_water and sanitation percentages, but their values are evidently counts.
Source: the Central Java health profile for 2023, as tabulated in the repository
mohmalikirafli/gwnbr-leprosy-cases-central-java-2023 (MIT licence).""",
}


def names() -> list[str]:
    """The names of the bundled tables.

    Returns
    -------
    list of str
        The names that `load` and `describe` take.

    Examples
    --------
    >>> import bayescount as bc
    >>> "horseshoe_crabs" in bc.datasets.names()
    True
    """
    return list(_DESCRIPTIONS)


def describe(name: str) -> str:
    """Describe a bundled table: its columns, its source and its credit.

    Parameters
    ----------
    name : str
        One of the names that `names` lists.

    Returns
    -------
    str
        Several lines of text, to be printed.

    Examples
    --------
    >>> import bayescount as bc
    >>> print(bc.datasets.describe("hiv_aids").splitlines()[0])
    New HIV and AIDS cases in 35 districts of East Java, 2012.
    """
    if name not in names():
        raise unknown("table", name, names())
    return _DESCRIPTIONS[name]


def load(name: str) -> pd.DataFrame:
    """Load one of the bundled tables.

    Parameters
    ----------
    name : str
        One of the names that `names` lists.

    Returns
    -------
    DataFrame
        A fresh copy of the table. `describe` explains its columns.

    Examples
    --------
    >>> import bayescount as bc
    >>> bc.datasets.load("horseshoe_crabs").head(2)
       dark  worn_spine  width  weight  satellites
    0     0           1   28.3    3.05           8
    1     1           1   26.0    2.60           4
    """
    describe(name)
    with files(__name__).joinpath(f"{name}.csv").open("rb") as stream:
        return pd.read_csv(stream)

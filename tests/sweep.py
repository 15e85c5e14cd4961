"""The sweep of combinations: which features there are, and what a result can be asked.

A new feature is one line in `FEATURES`, a new family one name in `FAMILIES`, and a new method of a
result one line in `METHODS`. tests/test_combinations.py holds every case to the same identities.
"""

import re
from collections.abc import Callable
from itertools import combinations, cycle
from typing import NamedTuple

import numpy as np
import pandas as pd
from cases import ALL, FURTHER, PAIRS, grouped_counts

import bayescount as bc

SITES = 10
PATH_GRAPH = [(f"s{j:02}", f"s{j + 1:02}") for j in range(SITES - 2)]  # the last site is an island


class Feature(NamedTuple):
    """What a feature adds to a model's formula and arguments, and what it does to the table."""

    terms: str = ""
    options: dict = {}  # noqa: RUF012 (never changed)
    rows: Callable = lambda table: table
    #: Features of one category exclude each other, so a case has at most one of them.
    category: str | None = None
    #: The kinds of family that must refuse the feature, by `Case.kind`.
    refused_by: tuple[str, ...] = ()
    #: A feature that it replaces in every second case, so that it adds no cases of its own.
    alternates_with: str | None = None


def _suppressed(table):
    is_small = table.y1.between(2, 4)
    return table.assign(high=table.y1.mask(is_small, 4), y1=table.y1.mask(is_small, 2))


def _top_coded(table):
    return table.assign(high=table.y1.mask(table.y1 >= 7, np.inf), y1=table.y1.clip(upper=7))


def _with_gaps(table):
    return table.assign(x=table.x.mask(table.index % 29 == 3))


TRUNCATION = {"category": "truncation", "refused_by": ("pair", "ordinal", "quasi")}
CENSORING = TRUNCATION | {"category": "censoring"}
OF_SITES = {"category": "site", "refused_by": ("quasi",)}
FEATURES = {
    "no zeros": Feature("", {"truncated": (1, None)}, lambda t: t[t.y1 > 0], **TRUNCATION),
    "capped": Feature("", {"truncated": (0, 9)}, lambda t: t[t.y1 <= 9], **TRUNCATION),
    "suppressed": Feature("", {"censored": "high"}, _suppressed, **CENSORING),
    "top-coded": Feature("", {"censored": "high"}, _top_coded, **CENSORING),
    "exposure": Feature("", {"exposure": "time"}, refused_by=("ordinal",)),
    "weights": Feature("", {"weights": "w"}),
    "missing": Feature("", {"missing": "drop"}, _with_gaps),
    "intercepts": Feature("(1 | site)", **OF_SITES),
    "slopes": Feature("(1 + x || site)", **OF_SITES),
    "bym2": Feature("(1 | site)", {"neighbours": {"site": PATH_GRAPH}}, **OF_SITES),
    "crossed": Feature("(1 | year)", refused_by=("quasi",)),
    "ar1": Feature("ar1(year)", refused_by=("quasi",), alternates_with="crossed"),
}
DEPENDENT = ["gaussian(nb+poisson)", "frank(zip+nb)", "sarmanov(poisson+nb)", "nb+hurdle_poisson"]
FAMILIES = [*ALL, *FURTHER, "quasipoisson", *DEPENDENT]


def _table():
    table, rng = grouped_counts(seed=4, levels=SITES, size=9), np.random.default_rng(4)
    count = len(table)
    further = {"f": rng.choice(["a", "b"], count), "time": rng.uniform(0.7, 1.4, count)}
    further |= {"w": rng.choice([1, 1, 2, 3], count), "north": rng.random(count)}
    return table.assign(**further, east=table.site.str[1:].astype(float), row=range(count))


TABLE = _table()


class Case(NamedTuple):
    """A family with some features."""

    family: str
    features: tuple[str, ...]

    def __str__(self):
        return ", ".join([self.family, *self.features])

    @property
    def table(self):
        table = TABLE
        for name in self.features:
            table = FEATURES[name].rows(table)
        return table

    @property
    def kind(self):
        if self.family in PAIRS or "+" in self.family:
            return "pair"
        return {"order": "ordinal", "quasi": "quasi"}.get(self.family[:5], "count")

    @property
    def responses(self):
        return {"pair": ["y1", "y2"], "ordinal": ["level"]}.get(self.kind, ["y1"])

    @property
    def is_refused(self):
        """Whether `Model` must refuse the case: for its family, or for two features that clash.

        A zero part needs zeros, and a case can have only one feature of each category.
        """
        categories = [FEATURES[name].category or name for name in self.features]
        lacks_zeros = "no zeros" in self.features and self.family.startswith(("zi", "hurdle"))
        by_kind = any(self.kind in FEATURES[name].refused_by for name in self.features)
        return by_kind or lacks_zeros or len(set(categories)) < len(categories)

    @property
    def is_slow(self):
        """Whether the case takes minutes, for long sums or bounds by row within random effects."""
        features = [FEATURES[name] for name in self.features]
        random_terms = sum(bool(each.terms) for each in features) + ("slopes" in self.features)
        has_range = any(each.category in ("truncation", "censoring") for each in features)
        if self.kind == "pair":
            return random_terms > (0 if self.family.startswith(("bgp", "sarmanov")) else 1)
        return self.family == "com_poisson" and has_range and random_terms > 0

    @property
    def is_costly(self):
        """Whether it has random effects with several starts, a copula or a 2-D quadrature."""
        has_random_effects = any(FEATURES[name].terms for name in self.features)
        prefixes = ("zinb", "zigp", "zipig", "bzip", "bnb", "frank", "gaussian")
        prefixes += ("hurdle",) * ("ar1" in self.features)  # which takes three searches
        return has_random_effects and self.family.startswith(prefixes)

    def without(self, *names):
        return self._replace(features=tuple(f for f in self.features if f not in names))

    def model(self, table=None, terms="x + f"):
        features = [FEATURES[name] for name in self.features]
        right = " + ".join(filter(None, [terms, *(each.terms for each in features)]))
        options = {name: value for each in features for name, value in each.options.items()}
        table = self.table if table is None else table
        return bc.Model(f"{' + '.join(self.responses)} ~ {right}", table, self.family, **options)


def _alternating(found):
    for name, feature in FEATURES.items():
        places = [j for j, case in enumerate(found) if feature.alternates_with in case.features]
        for j in places[1::2]:
            case = found[j].without(feature.alternates_with)
            found[j] = case._replace(features=(*case.features, name))
    return found


def cases(seed, size=3):
    """A case of `size` features for every family, and more until every two features have met."""
    names = [name for name, feature in FEATURES.items() if not feature.alternates_with]
    rng, every = np.random.default_rng(seed), list(combinations(names, size))
    unmet = {two for two in combinations(names, 2) if not Case("poisson", two).is_refused}
    found = []
    for family in map(str, cycle(rng.permutation(FAMILIES))):
        if len(found) >= len(FAMILIES) and not unmet:
            return _alternating(found)
        drawn = (Case(family, every[j]) for j in rng.permutation(len(every)))
        usable = [case for case in drawn if not (case.is_refused or case.is_slow)]
        case = max(usable, key=lambda case: len(unmet & {*combinations(case.features, 2)}))
        newly_met = unmet & {*combinations(case.features, 2)}
        if newly_met or len(found) < len(FAMILIES):
            found.append(case)
        unmet -= newly_met


class Method(NamedTuple):
    """A question to a result, given some new rows, and the identities that its answer keeps."""

    ask: Callable
    #: Whether the answer has a line for each fitted row.
    is_by_row: bool = False
    #: Whether the answer depends on a predictor's or an exposure's units.
    has_units: bool = False
    #: Whether the answer depends on how the observations are laid out in rows, as random draws do.
    counts_rows: bool = False
    #: Whether the method fits the model again, which is slow with random effects.
    refits: bool = False


def _slope(result):
    return next(label for label in result.params.index if label.endswith("[x]"))


def _test(test):
    return [test.statistic, test.pvalue]


def _morans_i(result, rows):
    """Each response's Moran's I, from the notes. Which is the statistic depends on random draws."""
    notes = result.spatial_test(_PLACES, replicates=2).notes
    return [float(value) for value in re.findall(r"I = (\S+),", " ".join(notes))]


def _bootstrap(result, rows):
    return result.bootstrap(2, **QUIETLY).params


def _checked(result):
    """Without the serial check, which depends on the order of the rows."""
    observed = result.check(20)["observed"]
    return observed[observed.index.get_level_values("check") != "serial"]


def _forecast(result, rows):
    return result.forecast(1, rows[:1].assign(year=TABLE.year.max() + 1), draws=20, **SEEDED)


def _predicted(kind, **options):
    return Method(lambda result, rows: result.predict(rows, kind, **options))


SEEDED = {"random_seed": 0}
QUIETLY = SEEDED | {"progressbar": False}
#: The questions, by the name of the method, with any variant after a colon.
METHODS = {
    "params": Method(lambda r, _: r.params, has_units=True),
    "bse": Method(lambda r, _: r.bse, has_units=True),
    "cov_params": Method(lambda r, _: r.cov_params(), has_units=True),
    "conf_int": Method(lambda r, _: r.conf_int(), has_units=True),
    "rate_ratios": Method(lambda r, _: r.rate_ratios(), has_units=True),
    "tvalues": Method(lambda r, _: r.tvalues[_slope(r)]),
    "pvalues": Method(lambda r, _: r.pvalues[_slope(r)]),
    "llf": Method(lambda r, _: r.llf),
    "llnull": Method(lambda r, _: r.llnull, refits=True),
    "nobs": Method(lambda r, _: r.nobs),
    "df_resid": Method(lambda r, _: r.df_resid),
    "aic": Method(lambda r, _: r.aic),
    "aicc": Method(lambda r, _: r.aicc),
    "bic": Method(lambda r, _: r.bic),
    "prsquared": Method(lambda r, _: r.prsquared, refits=True),
    "deviance": Method(lambda r, _: r.deviance),
    "pearson_chi2": Method(lambda r, _: r.pearson_chi2),
    "converged": Method(lambda r, _: r.converged),
    "boundary": Method(lambda r, _: len(r.boundary)),
    "unbounded": Method(lambda r, _: len(r.unbounded)),
    "lr_test": Method(lambda r, _: _test(r.lr_test()), refits=True),
    "wald_test": Method(lambda r, _: _test(r.wald_test(_slope(r)))),
    "anova": Method(lambda r, _: r.anova("wald")),
    "profile": Method(lambda r, _: r.profile(_slope(r), [0.0]), refits=True),
    "predict": _predicted("mean", interval=0.9),
    "predict: count": _predicted("mean", interval=0.9, of="count"),
    "predict: average": _predicted("mean", effects="average"),
    "predict: variance": _predicted("variance"),
    "predict: zero": _predicted("zero", interval=0.9),
    "predict: pmf": _predicted("pmf", max_count=6),
    "predict: joint": _predicted("joint_pmf", max_count=2),
    "predict: conditional": _predicted("conditional", max_count=3, given={"y2": 1}),
    "predict: correlation": _predicted("correlation"),
    "predict: parameters": _predicted("parameters"),
    "predict: fitted": Method(lambda r, _: r.predict(), is_by_row=True),
    "residuals": Method(lambda r, _: r.residuals(), is_by_row=True),
    "residuals: deviance": Method(lambda r, _: r.residuals("deviance"), is_by_row=True),
    "residuals: quantile": Method(lambda r, _: r.residuals("quantile", **SEEDED), counts_rows=True),
    "latent": Method(lambda r, _: r.latent(), is_by_row=True),
    "generalized_variance_ratio": Method(lambda r, _: r.generalized_variance_ratio(), True),
    "influence": Method(lambda r, _: r.influence(), counts_rows=True),
    "group_effects": Method(lambda r, _: r.group_effects(), has_units=True),
    "relative_risks": Method(lambda r, _: r.relative_risks("f")),
    "marginal_effects": Method(lambda r, _: r.marginal_effects(), has_units=True),
    "marginal_effects: z": Method(lambda r, _: r.marginal_effects().eval("lower / upper")),
    "contrast": Method(lambda r, _: r.contrast("f", "b", "a")),
    "means": Method(lambda r, _: r.means("f")),
    "means: grid": Method(lambda r, _: r.means("f", over="grid")),
    "pairwise": Method(lambda r, _: r.pairwise("f", scale="difference")),
    "simulate": Method(lambda r, rows: r.simulate(rows, **SEEDED), True, True, True),
    "forecast": Method(_forecast, has_units=True, counts_rows=True),
    "check": Method(lambda r, _: _checked(r), counts_rows=True),
    "spatial_test": Method(_morans_i),
    "bootstrap": Method(_bootstrap, has_units=True, counts_rows=True, refits=True),
    "random_effect_test": Method(lambda r, _: r.random_effect_test(2, **QUIETLY).statistic),
    "loo": Method(lambda r, _: r.loo().se, counts_rows=True),
    "loo_pit": Method(lambda r, _: r.loo_pit(**SEEDED), counts_rows=True),
    "prior_sensitivity": Method(lambda r, _: r.prior_sensitivity()),
    "marginal_likelihood": Method(lambda r, _: r.marginal_likelihood(**SEEDED).log),
    "draws": Method(lambda r, _: r.draws, has_units=True),
    "summary": Method(lambda r, _: len(str(r.summary())) > 0, refits=True),
}
#: Members of a result that describe the search or hold other objects, and `save`, which has a test.
NOT_ASKED = {"cov_type", "history", "idata", "integration", "maxima", "message", "method", "model"}
NOT_ASKED |= {"notes", "save"}
_PLACES = TABLE[["row", "east", "north"]].set_index("row").rename_axis(None)


def answers(result, rows, keep=lambda method: True):
    """Each method's numbers as a table. A refusal is its message, and any other error is raised."""
    found = {}
    for name, method in METHODS.items():
        if keep(method) and name.split(":")[0] in dir(result):
            try:
                answer = method.ask(result, rows)
            except (bc.InputError, AttributeError) as error:
                # A property that a family lacks says why, in an AttributeError of its own.
                assert "has no attribute" not in str(error)
                found[name] = str(error)
                continue
            is_table = isinstance(answer, pd.Series | pd.DataFrame)
            table = pd.DataFrame(answer if is_table else np.atleast_1d(answer))
            found[name] = table.select_dtypes(["number", "bool"]).astype(float)
    return found

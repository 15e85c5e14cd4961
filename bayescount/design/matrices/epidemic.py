"""The columns z of one response's epidemic terms, for the training rows or new ones."""

from collections.abc import Sequence

import numpy as np

from bayescount.design.data.evaluation import OptionColumn
from bayescount.design.data.table import Table
from bayescount.design.data.variables import learn_variables
from bayescount.design.formulas.expression import Expression
from bayescount.design.formulas.grammar import RightSide
from bayescount.design.matrices.basis import Basis, find_redundant
from bayescount.design.matrices.terms import Terms
from bayescount.errors import InputError, listing
from bayescount.support.compilation import Array


class EpidemicTerms(Terms):
    """The terms in ``epidemic()``. A `Block` treats them as any terms without an intercept.

    The columns are neither centred nor made orthogonal, so that each λ ≥ 0 stays a bound on one
    coordinate. Each is scaled to the response's mean, which makes that coordinate the term's share
    of the mean count, whatever the units of z.
    """

    has_intercept = False

    def __init__(self, sources: tuple[Expression, ...], table: Table, mean_count: float) -> None:
        self.sources = sources
        self.mean_count = mean_count
        self.names = [source.label for source in sources]
        self.owners = [(Expression(f"epidemic({z.label})", None, z.tree),) for z in sources]
        self.right = RightSide(tuple(self.owners))
        self.variables = learn_variables(sources, table)
        self.factors = {}
        self._readers = [OptionColumn(source, table) for source in sources]

    def learn(self, table: Table, share: Array) -> Sequence[Array]:
        columns = self.columns(table)
        for name, column in zip(self.names, columns, strict=True):
            if column.min() == column.max():
                raise InputError(
                    f"{name} is {column[0]:g} in every row, so epidemic({name}) cannot be "
                    "estimated. Remove it."
                )
        means = np.array([share @ column for column in columns])
        relative = [column / mean for column, mean in zip(columns, means, strict=True)]
        for j in find_redundant(relative, share, has_intercept=False):
            raise InputError(
                f"In epidemic(), {self.names[j]} duplicates, or is a linear combination of, "
                f"{listing(self.names[:j])}, so their effects cannot be told apart. Remove one."
            )
        spread = means * np.sqrt([share @ (column - 1) ** 2 for column in relative])
        self.basis = Basis(0 * means, spread, np.diag(self.mean_count / means), False)
        return columns

    def columns(self, table: Table) -> Sequence[Array]:
        columns = []
        for name, read in zip(self.names, self._readers, strict=True):
            source = read(table)
            columns.append(source.numbers(name, "The argument of epidemic()"))
            source.reject(name, columns[-1] < 0, "The argument of epidemic() must be 0 or more.")
        return columns

    def cautions(self) -> list[str]:
        return []

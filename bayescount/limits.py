"""Sizes past which input is refused, before time or memory is spent on it."""

from bayescount.errors import InputError

#: Above this, rounding in ln y! exceeds 1e-6 per row.
LARGEST_COUNT = 10**9
#: Terms in one pass over the sums of a shared-count family: Σ (min(y1, y2) + 1) over rows.
SHARED_TERMS = 10**9
#: The smaller count of any one pair, in a shared-count family.
LARGEST_SHARED_COUNT = 10**6
DESIGN_COLUMNS = 5_000
#: The columns from one function such as poly(), whose columns are dense.
FUNCTION_COLUMNS = 1_000
#: Rows × design columns that are not kept sparse, 8 GB of float64.
DESIGN_CELLS = 10**9
ORDINAL_LEVELS = 50
RESPONSES = 12
#: Levels that are compared pair by pair.
COMPARED_LEVELS = 60
#: Crossed random effects, other than those of the largest grouping. They form a dense matrix.
CROSSED_EFFECTS = 5_000
#: Entries in the sparse Cholesky factor of a model with a GMRF term, such as BYM2.
FACTOR_ENTRIES = 2 * 10**7
#: Random effects of one level of a grouping.
EFFECTS_PER_LEVEL = 12
#: Quadrature nodes, over all of a level's random effects.
NODES = 100_000
#: The parameters of a geographically weighted fit. With so few, no term is kept sparse.
LOCAL_PARAMETERS = 60
FORMULA_TERMS = 1_000
FORMULA_CHARACTERS = 100_000
#: Brackets within brackets, or operations within operations.
FORMULA_DEPTH = 150
#: Numbers in one derived table, such as probabilities by row and count, or draws by row.
TABLE_CELLS = 10**8
#: Probabilities evaluated for one prediction or one set of residuals.
PROBABILITIES = 2 * 10**9
#: Covariances under a dependence=, each a double sum, for one prediction.
COVARIANCES = 10**6
#: Steps of a path on which counts depend on earlier counts. Each step makes a design anew.
PATH_STEPS = 20_000
#: A saved result, on disk and unpacked.
SAVED_BYTES = 16 * 10**9
#: What a saved file that is not trusted may unpack to, beyond what compression can explain: its
#: arrays, and its table's labels once each row has its own.
UNPACKED_BYTES = 10**8
UNPACKED_TEXT = 5 * 10**8


def require_within(size: float, limit: int, what: str, remedy: str) -> None:
    """Refuse a size above its limit."""
    if size > limit:
        raise InputError(f"{what}: {size:,.0f} is above the limit of {limit:,}. {remedy}")

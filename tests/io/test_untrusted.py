"""A saved file cannot run code, touch other files, or ask for more than a table could."""

import json
import sys
import tracemalloc
from contextlib import contextmanager, suppress

import h5py
import pytest
from cases import SMALL
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bayescount as bc

WATCHED = (
    "open",
    "import",
    "exec",
    "os.",
    "subprocess.",
    "socket.",
    "ctypes.",
    "shutil.",
    "pickle.",
)
_recorders = []


def _hook(event, arguments):
    if _recorders and event.startswith(WATCHED):
        _recorders[-1].append((event, arguments[0] if arguments else None))


sys.addaudithook(_hook)


@contextmanager
def audited():
    _recorders.append([])
    try:
        yield _recorders[-1]
    finally:
        _recorders.pop()


@pytest.fixture(scope="module")
def forge(tmp_path_factory):
    """Writes a saved fit with another specification, and another name for its column t."""
    path = tmp_path_factory.mktemp("forged") / "fit.nc"
    bc.Model("y ~ x + g + b + t + C(day.dt.month)", SMALL, "poisson").fit_mle().save(path)
    whole = path.read_bytes()
    bc.load(path)  # what loading itself imports

    def write(column="t", **specification):
        path.write_bytes(whole)
        with h5py.File(path, "r+") as file:
            record = json.loads(file.attrs["bayescount_record"])
            record["model"] |= specification
            for description in record["table"]["column"]:
                description["name"] = {"t": column}.get(description["name"], description["name"])
            file.attrs["bayescount_record"] = json.dumps(record)
        return path

    return write


PAYLOADS = [
    "open('marker', 'w')",
    "__import__('colorsys')",
    "exec('import colorsys')",
    "np.save('marker', x)",
    "np.loadtxt('marker')",
    "x.to_csv('marker')",
    "x.agg('to_csv', 0, 'marker')",
    "x.pipe(np.save, 'marker')",
    "np.ctypeslib.ctypes.CDLL('marker')",
    "[open('marker', 'w') for _ in 'a']",
    "(lambda: open('marker', 'w'))()",
    "f\"{open('marker', 'w')}\"",
    "().__class__.__base__.__subclasses__()",
    "ｏpen('marker', 'w')",
    "`open`('marker', 'w')",
    "Q('open')('marker', 'w')",
    "log.__call__(open('marker', 'w'))",
]
NOISE = [
    "`",
    "\\",
    "'",
    '"',
    "'''",
    "\\`",
    "\\x5c",
    "#",
    "\n",
    ",",
    " ",
    "(",
    ")",
    "[",
    "]",
    "{",
    "}",
]
NOISE += ["~", "|", "+", ".", "x", "_formulaic_", "_bayescount_column_0", "as.", "^", "%", "\0"]
SOUP = st.lists(st.sampled_from(NOISE + PAYLOADS), max_size=6).map("".join)
NAMES = SOUP | st.sampled_from(["t", "np", "open", "log", "C", "Q", "contr", "np.save", "x.to_csv"])
WRAPPERS = ["I({})", "center({})", "{{{}}}", "C(g, {})", "bs(x, df={})", "offset({})", "cbind({})"]
WRAPPERS += [
    "x.clip({})",
    "I([`NAME`, {}])",
    "log(`NAME` + {})",
    "Q({})",
    "'{}'",
    "`{}`",
    "NAME({})",
]
TERMS = st.recursive(
    st.sampled_from(PAYLOADS) | SOUP | st.just("NAME"),
    lambda part: (
        st.tuples(st.sampled_from(WRAPPERS), part).map(lambda pair: pair[0].format(pair[1]))
        | st.tuples(part, st.sampled_from(["", " + ", ", ", ":", "**"]), part).map("".join)
    ),
    max_leaves=4,
)
PLACES = ["y ~ {}", "{} ~ x", "y ~ x | {}", "y ~ x - {}", "offset", "exposure", "weights", "dot"]


@settings(max_examples=300)
@given(TERMS, NAMES, st.sampled_from(PLACES))
@example("center(open('marker', 'w'))", "t", "{} ~ x")
@example(
    """I([`NAME`, '_formulaic__x5c____', '"', "`', open('marker', 'w')])#`"])""",
    "\\x5c', '",
    "y ~ {}",
)
def test_hostile_formulas_and_names_cause_no_file_process_or_import(forge, term, name, place):
    term = term.replace("NAME", name)
    if place == "dot":
        path = forge(name, formula=["y ~ ."], dot=[name, term])
    elif place.isidentifier():
        path = forge(name, **{place: term})
    else:
        path = forge(name, formula=[place.format(term)])
    with audited() as events, suppress(bc.InputError):
        str(bc.load(path).model)
    assert [event for event in events if event[0] != "open" or str(event[1]) != str(path)] == []


@pytest.mark.parametrize("payload", PAYLOADS[:-3])
def test_code_is_refused_by_name(forge, payload):
    with pytest.raises(bc.InputError, match="trusted=True"):
        bc.load(forge(formula=[f"y ~ I({payload})"]))


def test_the_audit_sees_what_a_trusted_formula_does(forge, tmp_path):
    marker = tmp_path / "marker"
    path = forge(formula=[f"y ~ I(open({str(marker)!r}, 'w').close())"])
    with audited() as events, suppress(bc.InputError):
        bc.load(path, trusted=True)
    assert ("open", str(marker)) in events


@pytest.mark.parametrize(
    "terms",
    [
        "I(x + 9**9**9**9)",
        "I(x + len('a' * 10**11))",
        "I(x + len('%99999999999d' % 1))",
        "I(x + len([0] * 10**11))",
        "I(x + len([[[0] * 999] * 999] * 999))",
        "I(g * 10**10)",
        "I(x + (1 << 10**11))",
        "np.power(np.where(b, 9, None), 10**10)",
        "poly(x, 10**9)",
        "poly(x, degree=len(x)**9, raw=True)",
        "bs(x, degree=900)",
        "cr(x, df=1e9)",
        "np.mean(x, 0, 'U999999999')",
        "poly(x, 500):poly(t, 500)",
        "(" + " + ".join(f"I(x + {k})" for k in range(30)) + ")**30",
        "*".join(f"I(x + {k})" for k in range(40)),
        "(" * 5000 + "x" + ")" * 5000,
        "I(" + "-" * 5000 + "x)",
        " + ".join(["x"] * 10**5),
    ],
    ids=lambda terms: terms[:40],
)
def test_a_huge_request_is_refused_before_the_memory_is_spent(forge, terms):
    path = forge(formula=[f"y ~ {terms}"])
    tracemalloc.start()
    try:
        with pytest.raises(bc.InputError):
            bc.load(path)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_an_array_that_is_declared_but_not_stored_is_refused(forge):
    path = forge()
    with h5py.File(path, "r+") as file:
        file["bayescount_table"].create_dataset("huge", (10**9,), "f8", chunks=True)
    with pytest.raises(bc.InputError, match="Unpacked bytes"):
        bc.load(path)


@pytest.mark.parametrize("kind", ["storage", "link"])
def test_a_file_cannot_read_another(forge, kind, tmp_path):
    path, other = forge(), tmp_path / "other"
    other.write_bytes(bytes(96))
    with h5py.File(path, "r+") as file:
        group = file["bayescount_table"]
        if kind == "link":
            group["extra"] = h5py.ExternalLink(str(other), "/")
        else:
            group.create_dataset("extra", (12,), "f8", external=[(str(other), 0, 96)])
    with pytest.raises(bc.InputError, match="refers to other files"):
        bc.load(path)


def test_everyday_terms_need_no_trust(tmp_path):
    terms = "I(x - x.mean()) + I(t^2):relevel(g, 'b') + I(~b) + factor(day.dt.month) - 1"
    fit = bc.Model(f"y ~ {terms} + offset(log1p(t))", SMALL, "poisson").fit_mle()
    fit.save(tmp_path / "fit.nc")
    assert bc.load(tmp_path / "fit.nc").predict(SMALL[:3]).equals(fit.predict(SMALL[:3]))

"""Everything public has a NumPy-style docstring, whose example runs."""

import doctest
import inspect
import re
from functools import cached_property

import pytest
from numpydoc.validate import validate

import bayescount as bc

IGNORED = {
    "ES01",  # An extended summary is written only where there is more to say.
    "SA01",  # So is a See Also section.
    "GL01",  # The summary is on the line of the opening quotes.
    "SS05",  # A summary may be a noun phrase, whose plural numpydoc takes for a verb.
}
#: An example is slow if it samples, fits every family, or compiles a prior.
SLOW = re.compile(r"\.(sample|sample_prior|explore|report|fit_map|simulation_study|parameter)\(")


def public_objects():
    """Each public function, class, method and property, under the first name that leads to it."""
    names = {}
    for module in (bc, bc.datasets, bc.distributions, bc.plots):
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.ismodule(item):
                continue
            names.setdefault(item, f"{module.__name__}.{name}")
            for attribute, member in inspect.getmembers(item) if inspect.isclass(item) else []:
                if not attribute.startswith("_") and is_ours(member):
                    names.setdefault(member, f"{module.__name__}.{name}.{attribute}")
    return {name: item for item, name in names.items()}


def is_property(member):
    return isinstance(member, property | cached_property)


def is_ours(member):
    is_method = inspect.isfunction(member) and member.__module__.startswith("bayescount.")
    return is_method or is_property(member)


def example_of(name):
    return doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__ or "", {}, name, None, 0)


def marked(name):
    code = "".join(step.source for step in example_of(name).examples)
    return pytest.param(name, marks=[pytest.mark.slow] if SLOW.search(code) else [])


PUBLIC = public_objects()
PROPERTIES = [name for name, item in PUBLIC.items() if is_property(item)]


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in PROPERTIES])
def test_the_docstring_is_complete(name, monkeypatch):
    item = PUBLIC[name]
    if hasattr(item, "dist"):  # PyMC hands a distribution's arguments on to its dist().
        monkeypatch.setattr(item, "__signature__", inspect.signature(item.dist), raising=False)
    elif inspect.isclass(item) and name.endswith("Result"):  # Only a model constructs a result.
        monkeypatch.setattr(item, "__signature__", inspect.Signature(), raising=False)
        assert "Attributes\n" in item.__doc__
    assert [error for error in validate(name)["errors"] if error[0] not in IGNORED] == []
    assert example_of(name).examples


def test_every_property_has_a_summary():
    summaries = {name: (PUBLIC[name].__doc__ or "").split("\n")[0] for name in PROPERTIES}
    assert "bayescount.Model.labels" in summaries
    assert [name for name, summary in summaries.items() if not summary.endswith(".")] == []


@pytest.mark.parametrize("name", [marked(name) for name in PUBLIC if example_of(name).examples])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    failures = []
    runner.run(example_of(name), out=failures.append)
    assert not failures, "".join(failures)

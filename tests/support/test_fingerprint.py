"""Numba's cache is keyed by a fingerprint of source files, and no compiled code may escape it."""

import ast
from functools import cache
from importlib import import_module
from numbers import Number

import numpy as np
from cases import ROOT

from bayescount.support.compilation import compiled_files

COMPILING = {"numba", "compiled", "jitable", "joining", "subroutine", "source_digest"}
SOURCES = {path: ast.parse(path.read_text("utf-8")) for path in ROOT.glob("bayescount/**/*.py")}


def imports(tree):
    """Each imported name, with the module that it is from."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from ((node.module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((alias.name, alias.name) for alias in node.names)


def compiles(tree):
    return any({module.split(".")[0], name} & COMPILING for module, name in imports(tree))


def test_every_file_with_compiled_code_is_in_the_fingerprint():
    compiling = {path for path, tree in SOURCES.items() if compiles(tree)}
    assert ROOT / "bayescount/mle/em.py" in compiling
    assert compiling - set(compiled_files()) == set()


def names_in(node):
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}


@cache
def read_by_compiled_functions(tree):
    """The names within functions that a compiling helper decorates, or is called on."""
    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    passed = {name for call in calls if names_in(call.func) & COMPILING for name in names_in(call)}
    return {
        name
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef)
        if node.name in passed or any(names_in(each) & COMPILING for each in node.decorator_list)
        for name in names_in(node)
    }


def test_constants_that_compiled_code_freezes_are_in_the_fingerprint():
    homes = {
        import_module(module).__file__
        for tree in filter(compiles, SOURCES.values())
        for module, name in imports(tree)
        if name in read_by_compiled_functions(tree) and module.startswith("bayescount")
        if isinstance(getattr(import_module(module), name, None), Number | np.ndarray)
    }
    assert homes
    assert homes - set(map(str, compiled_files())) == set()

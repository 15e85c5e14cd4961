"""Compiled code and threads in awkward surroundings."""

import os
import shutil
import subprocess
import sys

import pytest
from cases import ROOT

FIT = """
import bayescount as bc, pandas as pd
table = pd.DataFrame({"y": [1, 2, 6] * 20_000})
def fit(_=None):
    return bc.Model("y ~ 1", table, "poisson").fit_mle().predict().iloc[0, 0].round(6)
"""


def run(script, **options):
    command = [sys.executable, "-c", FIT + script]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=200, check=True, **options
    )
    return done.stdout.split()


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache folder is set the Linux way")
@pytest.mark.parametrize("has_cache_folder", [True, False])
def test_an_install_that_cannot_be_written_to(tmp_path, has_cache_folder):
    package = tmp_path / "bayescount"
    shutil.copytree(ROOT / "bayescount", package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in package.rglob("__init__.py"):  # a file in the folder's place stops root too
        module.with_name("__pycache__").touch()
    if not has_cache_folder:
        (tmp_path / "cache").touch()
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(tmp_path / "cache")
    assert run("print(fit())", cwd=tmp_path, env=environment) == ["3.0"]
    compiled = [path.name for path in tmp_path.rglob("*_component_*.nbi")]
    assert ["poisson" in name for name in compiled] == [True] * has_cache_folder


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_threads_work_in_a_forked_process():
    script = """
import multiprocessing
print(fit())
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(*pool.map(fit, [0]))
"""
    assert run(script) == ["3.0", "3.0"]

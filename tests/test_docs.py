"""The code in the README and the manual runs, and says what is printed with it."""

import re
import shlex

import pytest
from cases import ROOT

import bayescount as bc
from bayescount.cli import main
from bayescount.families import FAMILIES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)


@pytest.mark.filterwarnings("ignore::bayescount.SamplingWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch, capsys):
    text, scope = page.read_text("utf-8"), {}
    monkeypatch.chdir(tmp_path)
    bc.datasets.load("horseshoe_crabs").to_csv("crabs.csv", index=False)
    for language, code in BLOCK.findall(text):
        if language == "python" and "import bambi" not in code:
            capsys.readouterr()
            exec(code, scope)
        elif language == "output":
            assert capsys.readouterr().out.split() == code.split()
        elif language == "sh":
            for command in re.findall(r"^bayescount (fit crabs.*)", code, re.M):
                assert main(shlex.split(command)) == 0
    for target in re.findall(r"\]\((?!http)([^)#]+)", BLOCK.sub("", text)):
        assert (page.parent / target).exists(), target


@pytest.mark.slow
def test_the_bambi_family_gives_the_same_posterior(crabs):
    pytest.importorskip("bambi")
    blocks, scope = BLOCK.findall((ROOT / "docs/priors.md").read_text("utf-8")), {"bc": bc}
    exec(next(code for _, code in blocks if "import bambi" in code), scope)
    ours = bc.Model("satellites ~ width", crabs, "pig").sample(random_seed=1, progressbar=False)
    for name, label in (("width", "beta_satellites[width]"), ("tau", "tau")):
        theirs, sd = scope["idata"]["posterior"][name], ours.draws[label].std()
        assert float(theirs.mean()) == pytest.approx(ours.params[label], abs=0.25 * sd)
        assert float(theirs.std()) == pytest.approx(sd, rel=0.15)


def test_the_manual_names_everything_public():
    api, families = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("api.md", "families.md")
    )
    classes = (
        bc.Model,
        bc.MLEResult,
        bc.MAPResult,
        bc.PosteriorResult,
        bc.PriorResult,
        bc.LocalResult,
    )
    names = [*bc.__all__, *bc.plots.__all__, *bc.distributions.__all__]
    names += [name for kind in classes for name in dir(kind) if not name.startswith("_")]
    assert [name for name in names if name not in api] == []
    assert [name for name in FAMILIES if name not in families] == []


def test_notebooks_hold_their_outputs_and_no_local_paths():
    notebooks = [path.read_text("utf-8") for path in (ROOT / "notebooks").glob("*.ipynb")]
    assert len(notebooks) == 13
    for text in notebooks:
        assert '"image/png"' in text
        assert '"execution_count": null' not in text
        assert not re.search(r"site-packages|ipykernel_\d", text)

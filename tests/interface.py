"""Reads the public interface off the installed package.

At a release, `python tests/interface.py > tests/reference/interface/COMMIT.json` records it.
"""

import inspect
import io
import json
import re
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import pandas as pd
from cases import ALL, QUIET, messy_counts, model_for

import bayescount as bc
from bayescount.cli import main

TERMS = [
    "x * g + log(time)",
    "0 + g + g:x",
    "C(level) + I(x**2) + I(x>0) + np.sqrt(time)",
    "C(g, contr.sum) + poly(x, 2) + scale(time)",
    "C(g, Treatment('b')) + bs(x, df=4) + cr(time, df=3, constraints='center')",
    "C(level // 2) + C(x > 0) + flag + log(`my time`)",
    "C(flag) + g / x + {time * 2} + Q('level')",
    "(x + time + flag)**2 - x:time + I((x > 0) ^ (time > 1))",
    "poly(x, 2, raw=True) + C((time > 1) * 1) + C(flag * 2)",
]


def public(thing):
    return sorted(name for name in dir(thing) if not name.startswith("_"))


def arguments(function):
    """Name, kind and default of each argument, in order."""
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures(objects):
    found = {}
    for module in (bc, bc.plots, bc.datasets):
        members = {name: getattr(module, name) for name in module.__all__}
        found |= {
            f"{module.__name__}.{name}": arguments(member)
            for name, member in members.items()
            if inspect.isfunction(member) or member is bc.Model
        }
    for name in bc.distributions.__all__:
        found[f"{name}.dist"] = arguments(getattr(bc.distributions, name).dist)
    for kind, instance in objects.items():
        methods = {name: getattr(type(instance), name, None) for name in public(instance)}
        found |= {f"{kind}.{n}": arguments(m) for n, m in methods.items() if inspect.isfunction(m)}
    return found


def tables(objects):
    mle, mode, posterior = (objects[kind] for kind in ("mle", "map", "posterior"))
    found = {
        f"predict {kind}": mle.predict(kind=kind, max_count=1)
        for kind in ("mean", "variance", "zero", "pmf", "joint_pmf", "correlation")
    }
    for kind in ("mle", "posterior"):
        for call in ("conf_int", "rate_ratios", "marginal_effects", "influence", "latent"):
            found[f"{kind}.{call}"] = getattr(objects[kind], call)()
        found[f"compare_models {kind}"] = bc.compare_models({"a": objects[kind]})
    for name in ("describe", "dispersion", "zeros"):
        found[f"explore {name}"] = getattr(objects["exploration"], name)
    return found | {
        "predict interval": mle.predict(interval=0.9),
        "contrast": mle.contrast("insured", 60, 40),
        "residuals": mle.residuals(),
        "simulate": mle.simulate(draws=2),
        "history": mode.history,
        "draws": posterior.draws,
        "posterior summary": posterior.summary(),
        "compare_estimates": bc.compare_estimates(mle, mode, posterior),
        "bootstrap": objects["bootstrap"].conf_int(),
        "simulation_study": bc.simulation_study(mle.model, mle.params, [40], 2, **QUIET),
    }


def run(*words):
    output = io.StringIO()
    with redirect_stdout(output), redirect_stderr(io.StringIO()), suppress(SystemExit):
        status = main(words)
        return status, output.getvalue()
    return None, output.getvalue()


def command_line(folder):
    file = str(Path(folder, "hiv.csv"))
    bc.datasets.load("hiv_aids").to_csv(file, index=False)
    fit = ["fit", file, "hiv + aids ~ insured", "--family", "bpig"]
    record = json.loads(run(*fit, "--json", "--bayes", "--draws", "50")[1])
    keys = [*record, *(f"lr_test.{key}" for key in record["lr_test"])]
    keys += [f"{part}.{key}" for part in ("conf_int", "posterior") for key in record[part]["tau"]]
    Path(folder, "separated.csv").write_text("y,x\n0,0\n0,0\n3,1\n5,1\n")
    separated = ["fit", str(Path(folder, "separated.csv")), "y ~ x", "--family", "poisson"]
    statuses = {
        "converged": run(*fit)[0],
        "not converged": run(*separated, "--method", "newton-raphson")[0],
        "bad input": run(*fit, "--weights", "absent")[0],
    }
    flags = sorted(set(re.findall(r"--[a-z-]+", run("fit", "--help")[1])))
    return keys, flags, statuses


def labels():
    data = messy_counts(n=80)
    data = data.assign(flag=data.index % 3 == 0, **{"my time": data.time})
    found = {family: model_for(family, data).labels for family in ALL}
    found |= {terms: model_for("poisson", data, terms).labels for terms in TERMS}
    formulas = ["y1 + y2 ~ x", "lambda0 ~ x", "delta1 ~ x"]
    return found | {"formulas": bc.Model(formulas, data, "bgp").labels}


def describe():
    """The public interface, in four sections.

    From one release to the next, `names` may only grow, `columns` and `signatures` may grow at the
    end, and `fixed` must stay.
    """
    hiv = bc.datasets.load("hiv_aids")
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        model = bc.Model("hiv + aids ~ insured", hiv, "bpig")
        mle = model.fit_mle()
        objects = {
            "model": model,
            "mle": mle,
            "map": model.fit_map(),
            "posterior": model.sample(100, **QUIET),
            "exploration": bc.explore("hiv + aids ~ insured", hiv),
            "test": mle.lr_test(),
            "bootstrap": mle.bootstrap(5, **QUIET),
        }
        keys, flags, statuses = command_line(folder)
        frames = tables(objects)
    names = {kind: public(instance) for kind, instance in objects.items()}
    names |= {m.__name__: m.__all__ for m in (bc, bc.plots, bc.datasets, bc.distributions)}
    names |= {"json": keys, "flags": flags, "tables": bc.datasets.names()}
    names["to_pymc"] = sorted(model.to_pymc().named_vars)
    idata = objects["posterior"].idata
    for group in ("posterior", "log_likelihood", "posterior_predictive", "prior", "observed_data"):
        names[f"idata.{group}"] = [f"{name}{v.dims}" for name, v in idata[group].data_vars.items()]
    return {
        "names": names,
        "signatures": signatures(objects),
        "columns": {name: [str(c) for c in pd.DataFrame(t).columns] for name, t in frames.items()},
        "fixed": {
            "labels": labels(),
            "indexes": {name: list(table.index.names) for name, table in frames.items()},
            "statuses": statuses,
        },
    }


if __name__ == "__main__":
    sections = []
    for section, entries in describe().items():
        lines = ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        sections.append(f' "{section}": {{\n{lines}\n }}')
    print("{\n" + ",\n".join(sections) + "\n}")

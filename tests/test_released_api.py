"""A program written against a release keeps working. `released_api.txt` lists what was offered.

Add to that file at each release, and never remove or change a line.
"""

import ast
import dataclasses
import functools
import inspect
from pathlib import Path

import numpy as np
import pytest

import cdkf_tf
import cdkf_tf.applications
from tests.fixtures import GRID, lag

LINES = Path(__file__).with_name("released_api.txt").read_text().splitlines()


@functools.cache
def roots():
    """The package, and the types of the results that its functions return."""
    model, u = lag(), np.sin(GRID)
    run = model.sim(u, GRID, seed=0)
    record = cdkf_tf.Record(GRID, u, run.y)
    fit = model.fit(record)
    results = {
        "Simulation": run,
        "Filtered": model.filter(record),
        "States": model.smooth(record),
        "Check": model.check(),
        "Identifiability": model.identifiability(GRID, u),
        "Profile": fit.profile("th0"),
        "Diagnostics": fit.diagnostics(),
        "ResidualTest": fit.diagnostics().tests[0],
        "LikelihoodRatio": fit.lr_test(
            cdkf_tf.Model(lambda th: -th[0], 1, 1, 1, 0, 0.01, 0.01, 0.01, [1]).fit(record)
        ),
        "Design": cdkf_tf.design_input(model, GRID, 1, starts=1),
        "Study": cdkf_tf.monte_carlo(model, GRID, u, 2, seed=0),
    }
    return {"cdkf_tf": cdkf_tf, **results}


def released(arguments):
    """The released arguments: positional and keyword-only, each as (name, default)."""
    tree = ast.parse(f"def f({arguments}: pass").body[0].args

    def value(node):
        return inspect.Parameter.empty if node is None else eval(ast.unparse(node), {"inf": np.inf})

    defaults = [None] * (len(tree.args) - len(tree.defaults)) + tree.defaults
    return (
        [(a.arg, value(d)) for a, d in zip(tree.args, defaults, strict=True) if a.arg != "self"],
        [(a.arg, value(d)) for a, d in zip(tree.kwonlyargs, tree.kw_defaults, strict=True)],
    )


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.partition("(")[0])
def test_it_is_still_offered(line):
    path, _, arguments = line.partition("(")
    root, *middle, last = path.split(".")
    owner = functools.reduce(getattr, middle, roots()[root])
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    assert hasattr(owner, last) or last in [field.name for field in fields]
    if not arguments:
        return
    now = inspect.signature(getattr(owner, last)).parameters
    now = {name: item for name, item in now.items() if name != "self" and name[0] != "_"}
    positional, keywords = released(arguments)
    in_order = [item for item in now.values() if item.kind == item.POSITIONAL_OR_KEYWORD]
    assert [(item.name, item.default) for item in in_order[: len(positional)]] == positional
    assert [(name, now[name].default) for name, _ in keywords] == keywords
    for name in now.keys() - dict(positional + keywords).keys():
        assert now[name].default is not now[name].empty or now[name].kind == now[name].VAR_KEYWORD

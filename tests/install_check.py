"""Install as a user would, into clean environments outside the checkout, and run the examples.

python tests/install_check.py [--python PYTHON] [wheel] [git]

The wheel gets each extra in turn, and the git URL none.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
WITHOUT_EXTRAS = """
import importlib.resources, importlib.util, cdkf_tf
assert importlib.util.find_spec("pandas") is None
assert importlib.resources.files(cdkf_tf).joinpath("py.typed").is_file()
from cdkf_tf.applications import advection, extremum, rbf
assert importlib.util.find_spec("nutpie") is None
level = cdkf_tf.Model(-1, None, 1, 1, lambda p: p.a, 1, 1, 1, {"a": 0})
try:
    level.posterior(cdkf_tf.Record([0, 1], None, [0, 1]))
except ImportError as error:
    assert "cdkf_tf[bayes]" in str(error)
else:
    raise AssertionError("posterior ran without its extra")
"""
LEVEL = """
import cdkf_tf
text = "dx = -x * dt + dw \\n x(0) ~ stationary() \\n y ~ normal(mean + x, 1)"
level = cdkf_tf.from_equations(text, th={"mean": 0})
expected = level.loglik(cdkf_tf.Record([0, 1, 3], None, [1, 2, 0]))
"""
WITH_DASK = """
import distributed
alone = cdkf_tf.monte_carlo(level, range(20), None, runs=4, seed=0)
with distributed.Client(n_workers=1, dashboard_address=None) as client:
    pool = client.get_executor()
    shared = cdkf_tf.monte_carlo(level, range(20), None, runs=4, seed=0, executor=pool)
assert str(alone) == str(shared)
print(shared)
"""
WITH_FILE = """
import pandas
pandas.DataFrame({{"t": [0, 1, 3], "y": [1, 2, 0]}}).to_{}("log.{suffix}", index=False)
assert level.loglik(level.read("log.{suffix}", t="t")) == expected
"""


def example(page, blocks=1):
    found = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    return "\n".join(found[:blocks])


def check(route, python, folder):
    def run(*command):
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if result.returncode:
            sys.exit(f"{route}: {command[:4]} failed\n{result.stdout}{result.stderr}")
        return result

    # Older pip refuses a URL without a host.
    source = ROOT.as_uri().replace("file://", "git+file://localhost")
    if route == "wheel":
        run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
        source = next(folder.glob("*.whl")).as_uri()
    run(python, "-m", "venv", "env")
    inside = folder / "env" / "bin" / "python"
    trials = {
        "": WITHOUT_EXTRAS + example("docs/guides/original.md"),
        "[dask]": LEVEL + WITH_DASK,
        "[pandas]": LEVEL + WITH_FILE.format("csv", suffix="csv"),
        "[excel]": LEVEL + WITH_FILE.format("excel", suffix="xlsx"),
        "[examples]": example("README.md"),
        "[bayes]": example("docs/guides/bayes.md", blocks=None),
        "[dev]": "import build, hypothesis, importlinter, mpmath, mypy, pytest, ruff",
        "[gpu]": example("README.md"),
    }
    for extras, code in list(trials.items())[: None if route == "wheel" else 1]:
        run(inside, "-m", "pip", "install", f"cdkf_tf{extras} @ {source}")
        run(inside, "-c", "import cdkf_tf, matplotlib.pyplot")  # Builds the font cache, noisily.
        result = run(inside, "-c", code)
        print(f"{route}, cdkf_tf{extras}:\n{result.stdout}", flush=True)
        if result.stderr:
            sys.exit(f"{route}: the example printed noise:\n{result.stderr}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("routes", nargs="*", default=["wheel", "git"])
    parser.add_argument("--python", default=sys.executable)
    arguments = parser.parse_args()
    for name in arguments.routes:
        with tempfile.TemporaryDirectory() as scratch:
            check(name, arguments.python, Path(scratch))

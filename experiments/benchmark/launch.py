"""Run a tool in a process of its own, in an environment that is installed on first use."""

import functools
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.benchmark.cases import TOOLS, Case
from experiments.benchmark.problems import Problem
from experiments.benchmark.timing import Answer
from experiments.benchmark.worker import Job, Result
from experiments.common import ROOT

_TIMEOUT = 600


@functools.cache
def interpreter(name: str) -> Path | None:
    """The Python that has the tool, or None if its installation fails.

    The JAX peers need `tfp-nightly`, which would overwrite TensorFlow Probability.
    """
    if not TOOLS[name].own_environment:
        return Path(sys.executable)
    folder = ROOT / f".venv-{name}"
    python, installed = folder / "bin" / "python", folder / "requirements.txt"
    requirements = Path(__file__).with_name(f"requirements-{name}.txt")
    if not (python.exists() and installed.exists()) or (
        installed.read_text() != requirements.read_text()
    ):
        print(f"Installing {name} in {folder.name}", flush=True)
        for command in (
            [sys.executable, "-m", "venv", str(folder)],
            [str(python), "-m", "pip", "install", "--quiet", "-r", str(requirements)],
        ):
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode:
                print(done.stderr[-3000:], file=sys.stderr)
                return None
        installed.write_text(requirements.read_text())
    return python


def launch(name: str, case: Case, problem: Problem, reference: Answer) -> Result:
    """The worker's result, or one whose "failed" says why there is none."""
    python = interpreter(name)
    if python is None:
        return {"failed": "could not be installed"}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "job.pickle"
        path.write_bytes(pickle.dumps(Job(case, TOOLS[name], problem, reference, time.time())))
        command = [str(python), "-m", "experiments.benchmark.worker", str(path)]
        try:
            done = subprocess.run(
                command, cwd=ROOT, capture_output=True, text=True, timeout=_TIMEOUT
            )
        except subprocess.TimeoutExpired:
            return {"failed": f"no answer in {_TIMEOUT} s"}
        if done.returncode:
            print(done.stderr[-3000:], file=sys.stderr)
            lines = done.stderr.strip().splitlines() or [f"exit code {done.returncode}"]
            return {"failed": lines[-1][:100]}
        return pickle.loads(path.read_bytes())

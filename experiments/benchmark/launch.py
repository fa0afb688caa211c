"""Run a tool in a process of its own, in an environment that is installed on first use."""

import functools
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.benchmark.grey_boxes import Measured
from experiments.benchmark.worker import Job, Result
from experiments.common import ROOT

_TIMEOUT = 300
_ROUNDS = 2
_QUIET = {"TF_CPP_MIN_LOG_LEVEL": "3", "TF_ENABLE_ONEDNN_OPTS": "0"}


@functools.cache
def interpreter(name: str | None) -> Path | None:
    """The Python of the environment with this name, or None if its installation fails.

    The JAX peers need `tfp-nightly`, which would overwrite TensorFlow Probability.
    """
    if name is None:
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


class LaunchError(Exception):
    """A process gave no answer."""


def launch(job: Job, cache: Path) -> Result:
    """The worker's result."""
    python = interpreter(job.tool.environment)
    if python is None:
        raise LaunchError("could not be installed")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "job.pickle"
        path.write_bytes(pickle.dumps(job._replace(launched=time.time())))
        command = [str(python), "-m", "experiments.benchmark.worker", str(path)]
        _run(command, cache, None if job.search else _TIMEOUT)
        return pickle.loads(path.read_bytes())


def start(building: Measured | None, cache: Path) -> Result:
    """Time whole processes in turns, from their launch to their exit.

    They fit and print a building. Without one, they fit and smooth a small model, each another.
    """
    script = "from experiments.benchmark.first_answer import main; main({})"
    if building is not None:
        cache.mkdir(mode=0o700, exist_ok=True)
        path = cache / "building.pickle"
        path.write_bytes(pickle.dumps(building))
        script = f"from experiments.benchmark.first_answer import report; report({str(path)!r})"
    result: Result = {}
    for turn in range(_ROUNDS):
        programs = {
            "tensorflow": "import tensorflow",
            "empty": script.format(0),
            "times": script.format(1 + turn),
        }
        if building is None:
            programs["tensorflow first"] = "import tensorflow; " + programs["times"]
        for name, program in programs.items():
            command = [sys.executable, "-c", program]
            result.setdefault(name, []).append(_run(command, cache / str(turn), _TIMEOUT, **_QUIET))
    return result


def _run(command: list[str], cache: Path, timeout: float | None, **settings: str) -> float:
    """The seconds that the command takes."""
    environment = os.environ | settings | {"CDKF_TF_CACHE": str(cache)}
    began = time.perf_counter()
    try:
        done = subprocess.run(
            command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=timeout
        )
    except subprocess.TimeoutExpired:
        raise LaunchError(f"no answer in {timeout} s") from None
    if done.returncode:
        print(done.stderr[-3000:], file=sys.stderr)
        lines = done.stderr.strip().splitlines() or [f"exit code {done.returncode}"]
        raise LaunchError(lines[-1][:100])
    return time.perf_counter() - began

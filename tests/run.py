"""Run the tests two folders at a time, each in a new process. Arguments go to pytest.

TensorFlow keeps compiled code until its process ends, which for the whole suite is about 20 GB.
"""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

from pytest import ExitCode

TESTS = Path(__file__).resolve().parent


def parts():
    """The files of each folder. Those at the top are long, and so go first and alone."""
    found = {file.name: [file] for file in sorted(TESTS.glob("test_*.py"))}
    for file in sorted(TESTS.glob("*/**/test_*.py")):
        found.setdefault(str(file.parent.relative_to(TESTS)), []).append(file)
    return found


def run(files):
    command = [sys.executable, "-m", "pytest", "-q", *sys.argv[1:], *files]
    return subprocess.run(command, cwd=TESTS.parent, capture_output=True, text=True)


if __name__ == "__main__":
    failed = []
    with ThreadPoolExecutor(2) as pool:
        names = {pool.submit(run, files): name for name, files in parts().items()}
        for done in as_completed(names):
            result = done.result()
            print(f"{names[done]}\n{result.stdout}{result.stderr}", flush=True)
            if result.returncode not in (ExitCode.OK, ExitCode.NO_TESTS_COLLECTED):
                failed.append(names[done])
    if failed:
        sys.exit(f"Tests failed in {', '.join(failed)}.")
    print("No test failed.")

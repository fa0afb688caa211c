"""Whatever state the cache is in, a fresh process gives the same answer to the last bit."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests import reference
from tests.fixtures import LAG

T, U, Y = [0, 0.5, 2], [1, -1, 1], [0.1, 0.4, 2.3]
# The filtered states need few kernels, but among them the solver, and one that is called directly.
PROGRAM = f"""
import json, sys
from cdkf_tf import Model, Record
from tests.fixtures import LAG
states = Model(**LAG, th=[1, 1], solver=sys.argv[1]).filter(Record({T}, {U}, {Y}))
assert not {{"keras", "tf_keras", "tensorflow_probability.python.distributions"}} & set(sys.modules)
print(json.dumps([states.loglik, "tensorflow_probability.python.math" in sys.modules]))
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"


def start(solver="exact", before="", **settings):
    inherited = {
        k: v for k, v in os.environ.items() if k not in ("CDKF_TF_CACHE", "XDG_CACHE_HOME")
    }
    return subprocess.Popen(
        [sys.executable, "-B", "-W", "error", "-c", before + PROGRAM, solver],
        env=inherited | {name: str(value) for name, value in settings.items()},
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def answer(process):
    output, errors = process.communicate()
    assert (process.returncode, errors) == (0, "")
    return json.loads(output)


def contents(folder):
    """Each file with its inode, which changes if it is written again."""
    return {file.name: file.stat().st_ino for file in folder.iterdir()}


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A cache that two processes filled at once, and their answers."""
    folder = tmp_path_factory.mktemp("cache")
    processes = [start(CDKF_TF_CACHE=folder) for _ in range(2)]
    return folder, *map(answer, processes)


def test_processes_may_fill_it_at_once(filled):
    folder, first, second = filled
    assert first == second
    expected = reference.loglik(reference.matrices(LAG, [1, 1]), T, U, Y)
    assert first[0] == pytest.approx(expected, rel=1e-12)
    assert {file.stat().st_mode & 0o777 for file in folder.iterdir()} == {0o600}


def test_a_later_process_traces_and_compiles_nothing(filled, tmp_path):
    folder = shutil.copytree(filled[0], tmp_path / "cache")
    traced = answer(start("dopri5", CDKF_TF_CACHE=folder))
    before = contents(folder)
    loaded = answer(start("dopri5", CDKF_TF_CACHE=folder))
    assert contents(folder) == before
    assert any("-" in name for name in before), "no executable was kept"
    assert (traced, loaded) == ([traced[0], True], [traced[0], False])
    assert loaded[0] == pytest.approx(filled[1][0], rel=1e-9)


def test_damaged_entries_are_replaced(filled, tmp_path):
    folder = shutil.copytree(filled[0], tmp_path / "cache")
    for i, file in enumerate(sorted(folder.iterdir())):
        content = np.frombuffer(file.read_bytes(), np.uint8).copy()
        content[len(content) // 2] ^= 1
        file.write_bytes(content[: None if i % 2 else 100].tobytes())
    damaged = {file: file.read_bytes() for file in folder.iterdir()}
    assert answer(start(CDKF_TF_CACHE=folder)) == filled[1]
    assert any(file.read_bytes() != content for file, content in damaged.items())


def test_a_full_disk_leaves_no_half_entries(filled, tmp_path):
    assert answer(start(before=FULL_DISK, CDKF_TF_CACHE=tmp_path)) == filled[1]
    # An entry that is small enough to fit must be whole.
    sizes = [{one.name: one.stat().st_size for one in f.iterdir()} for f in (tmp_path, filled[0])]
    assert sizes[0] == {name: size for name, size in sizes[1].items() if size <= 1000} != sizes[1]


@pytest.mark.skipif(sys.platform != "linux", reason="needs a folder that even root cannot write")
def test_a_read_only_home_is_no_fault(filled):
    assert answer(start(HOME="/proc")) == filled[1]

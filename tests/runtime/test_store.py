"""The cache's folder and its keys. `test_cache.py` has what a whole process makes of them."""

import ast
import os
import pkgutil
import sys
from pathlib import Path

import pytest

import cdkf_tf
from cdkf_tf.kernels.linear.simulator import simulate
from cdkf_tf.runtime import fingerprints, settings, store

A, B, C = ("a" * 32, "b" * 32, "c" * 32)


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-1], lambda b: b[:40] + bytes([b[40] ^ 1]) + b[41:]]
)
def test_a_damaged_entry_is_missing_until_written_again(tmp_path, damage):
    kept = store.Store(tmp_path)
    kept.write(A, bytes(range(256)))
    (file,) = tmp_path.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert kept.read(A) is None
    kept.write(A, b"anew")
    assert kept.read(A) == b"anew"


def test_an_entry_under_another_name_or_open_to_others_is_not_read(tmp_path):
    kept = store.Store(tmp_path)
    kept.write(A, b"code")
    (tmp_path / f"{A}.kernel").rename(tmp_path / f"{B}.kernel")
    kept.write(C, b"code")
    (tmp_path / f"{C}.kernel").chmod(0o666)
    assert (kept.read(B), kept.read(C)) == (None, None)


def test_the_entry_used_longest_ago_makes_room_and_other_files_stay(tmp_path):
    (tmp_path / "thesis.kernel").write_bytes(bytes(5000))
    kept = store.Store(tmp_path, most_bytes=2500)
    for time, name in enumerate((A, B)):
        kept.write(name, os.urandom(1000))
        os.utime(tmp_path / f"{name}.kernel", (time, time))
    assert kept.read(A)
    kept.write(C, os.urandom(1000))
    assert sorted(file.stem for file in tmp_path.iterdir()) == [A, C, "thesis"]


def test_the_folder_may_be_deleted_while_in_use(tmp_path):
    kept = store.Store(tmp_path / "gone")
    assert (kept.read(A), kept.names("")) == (None, [])
    kept.write(A, b"code")
    assert kept.read(A) == b"code"


@pytest.mark.skipif(sys.platform != "linux", reason="the folder is Linux's")
def test_the_default_folder_is_private_and_zero_turns_it_off(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("CDKF_TF_CACHE", "0")
    assert store.chosen_folder() is None
    assert not list(tmp_path.iterdir())
    monkeypatch.delenv("CDKF_TF_CACHE")
    assert store.chosen_folder() == tmp_path / ".cache" / "cdkf_tf"
    assert store.chosen_folder().stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize(("mode", "stranger"), [(0o770, 0), (0o1777, 0), (0o700, 1)])
def test_a_folder_that_others_can_write_is_not_used(tmp_path, monkeypatch, caplog, mode, stranger):
    tmp_path.chmod(mode)
    monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + stranger)
    monkeypatch.setenv("CDKF_TF_CACHE", str(tmp_path))
    assert store.chosen_folder() is None
    assert "other users can write" in caplog.text


def test_a_key_covers_every_module_that_is_imported():
    root = Path(cdkf_tf.__file__).parents[1]
    for module in pkgutil.walk_packages(cdkf_tf.__path__, "cdkf_tf."):
        files = fingerprints.imported_by(module.name)
        own = root / module.name.replace(".", "/")
        own = own / "__init__.py" if module.ispkg else own.with_suffix(".py")
        assert own in files
        for node in ast.walk(ast.parse(own.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{own} has a relative import, which a key would miss"
                for name in (node.module, *(f"{node.module}.{a.name}" for a in node.names)):
                    file = root / f"{name.replace('.', '/')}.py"
                    assert file in files or not file.exists()


@pytest.fixture
def forget():
    def forget():
        for cached in (fingerprints._source, fingerprints._libraries, fingerprints.of_compiler):
            cached.cache_clear()

    yield forget
    forget()


def test_a_traces_key_follows_the_source_the_libraries_and_the_arguments(monkeypatch, forget):
    def key(specs="specs", **static):
        forget()
        return fingerprints.of_trace(simulate, specs, static)

    monkeypatch.setattr(settings, "STARTED", float("inf"))
    keys = [key(), key("other"), key(order=1), key(order=True)]
    read = Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda f: read(f) + b"#" * (f.name == "kalman.py"))
    keys.append(key())
    monkeypatch.setattr(fingerprints, "_version", lambda _: "99")
    keys.append(key())
    assert len(set(keys) - {None}) == len(keys)
    assert key(step=print) is None
    assert fingerprints.of_trace(lambda: keys, "specs", {}) is None
    monkeypatch.setattr(settings, "STARTED", 0)  # As if the source had changed since the import.
    assert key() is None


def test_an_executables_key_follows_the_flags_and_the_processor(monkeypatch, forget):
    def key():
        forget()
        return fingerprints.of_compiler()

    keys = [key()]
    for name in ("XLA_FLAGS", "TF_XLA_FLAGS"):
        monkeypatch.setenv(name, "--another")
        keys.append(key())
    monkeypatch.setattr(fingerprints, "_processor", lambda: ["another"])
    assert len({*keys, key()} - {None}) == 4
    monkeypatch.setenv("XLA_FLAGS", "flags.txt")
    assert key() is None


def test_a_users_own_xla_cache_is_left_alone_and_a_child_can_turn_ours_off():
    own = "--tf_xla_persistent_cache_directory=mine"
    assert settings.with_exchange(own, True) == own
    inherited = settings.with_exchange("--other", True)
    assert settings.with_exchange(inherited, True) == inherited != "--other"
    assert settings.with_exchange(inherited, False) == "--other"

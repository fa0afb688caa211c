"""Saved fits. `version1.fit` was written by the first release that could save: never replace it."""

import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cdkf_tf import Fit, FitWarning, Param, compare
from cdkf_tf.data.record import blanked
from cdkf_tf.results.fit.fit import with_outliers
from cdkf_tf.results.storage import archive
from tests import reference
from tests.results.fitted import T, panel_fit, plain, readings, regression, room, room_fit

VERSION_1 = Path(__file__).with_name("version1.fit")


@pytest.fixture
def path(tmp_path):
    room_fit().save(tmp_path / "room.fit")
    return tmp_path / "room.fit"


def rewrite(path, change, compression=zipfile.ZIP_DEFLATED):
    """Let `change` alter a saved file's document and its other members."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members.pop("content.json"))
    change(document, members)
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in ({"content.json": json.dumps(document)} | members).items():
            archive.writestr(name, content)


def test_without_the_model(path):
    fit, loaded = room_fit(), Fit.load(path)
    for name in ("params", "stderr", "loglik", "aic", "bic", "nobs", "message", "agreed"):
        assert getattr(loaded, name) == getattr(fit, name)
    assert loaded.summary() == fit.summary() and loaded.conf_int() == fit.conf_int()
    assert loaded.diagnostics().tests == fit.diagnostics().tests
    assert (
        loaded.derive(lambda p: p.gain / p.tau).stderr == fit.derive(lambda p: p[1] / p[0]).stderr
    )
    assert compare({"loaded": loaded, "fit": fit}).rows[1].delta == 0
    assert_array_equal(loaded.cov, fit.cov)
    assert_array_equal(loaded.records[0].y, fit.records[0].y)
    for ask in (lambda: loaded.model, loaded.plot, loaded.gain, lambda: loaded.profile("tau")):
        with pytest.raises(ValueError, match="model="):
            ask()
    before = path.read_bytes()
    loaded.save(path)
    assert path.read_bytes() == before


def test_with_the_model(path):
    fit, loaded = room_fit(), Fit.load(str(path), room_fit().model)
    assert loaded.profile("tau").interval == pytest.approx(fit.profile("tau").interval)
    assert (
        loaded.model.smooth(loaded.records[0])
        .to_frame()
        .equals(fit.model.smooth(fit.records[0]).to_frame())
    )


def test_another_model_is_refused(path):
    th = {"tau": 8.0, "gain": 4.0, "q": 0.02}
    for model, text in (
        (plain(), "it has the parameters"),
        (room(x0_cov=1.01), "ln L"),
        (room(th=th | {"r": Param(0.02, fixed=True)}), "fixes r at 0.02"),
        (room(th=th | {"r": 0.01}), "fixed"),
        (room(C=1), "input"),
    ):
        with pytest.raises(ValueError, match=f"not the model that was saved.*{text}"):
            Fit.load(path, model)


def test_version_1_still_opens():
    fit = Fit.load(VERSION_1)
    dated, driven = fit.records
    assert fit.names == ("tau", "gain[winter]", "gain[<b>$lab$</b>]", "q")
    assert dated.known == {"r": 0.02} and driven.y_sd.shape == (1, 60)
    assert fit.outliers[0].sum() == 1 and "left out as outliers" in fit.summary()
    assert "<b>" not in fit._repr_html_()
    th = {"tau": 8.0, "gain": Param(4, per_record=True), "q": 0.02, "r": Param(0.01, fixed=True)}
    whole = Fit.load(VERSION_1, room(th=th))
    assert str(whole.model.filter(dated).to_frame().index[-1]) == "2024-04-01 12:00:00+02:00"

    tau, gain, _, q = fit.th
    spec = {"F": -1 / tau, "C": [1 / tau, gain / tau], "G": 1, "H": 1, "x0_mean": 15, "x0_cov": 1}
    M = reference.matrices(spec | {"w_cov": q, "v_cov": 0.02}, None)
    first = reference.loglik(M, dated.t, dated.u, np.where(fit.outliers[0], np.nan, dated.y))
    assert fit.loglik == pytest.approx(first + whole.model.loglik(driven), abs=1e-7)


def test_panels_outliers_and_strange_names(tmp_path):
    names = ["$array", "$float", 'a\n"\ud800']
    th = {name: Param(1, fixed=True) for name in names} | {"a": 1.0, "b": 1.0}
    model = regression(lambda p: [p.a, p.b], th)
    record = readings(2, 4, known={"$array": 2, "$float": 3}, name="../x", y_names=["$float"])
    robust = with_outliers(model.fit(blanked(record, T == 7), check=False), [record])
    for fit in (robust, panel_fit()):
        fit.save(tmp_path / "saved")
        loaded = Fit.load(tmp_path / "saved", fit.model)
        assert loaded.summary() == fit.summary() and loaded.params == fit.params
        assert loaded.records[0].known == fit.records[0].known
        assert_array_equal(loaded.outliers, fit.outliers)


def test_profile_intervals_are_kept_and_never_swapped_for_walds(tmp_path):
    model = regression(lambda p: [p.a, p.b], {"a": 1.0, "b": Param(1, lower=0)})
    with pytest.warns(FitWarning):
        fit = model.fit(readings(2, -0.2), check=False)
    fit.save(tmp_path / "saved")
    loaded = Fit.load(tmp_path / "saved")
    assert loaded.conf_int() == fit.conf_int() and np.isnan(loaded.stderr["b"])
    with pytest.raises(ValueError, match="model="):
        loaded.conf_int(0.9)
    with pytest.warns(FitWarning, match="model="):
        loaded.derive(lambda p: p.a + p.b)


def test_an_interrupted_save_leaves_the_old_file(path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    before = path.read_bytes()
    for owner, name in ((np.lib.format, "write_array"), (os, "fsync"), (os, "replace")):
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, interrupt)
            with pytest.raises(KeyboardInterrupt):
                panel_fit().save(path)
        assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_a_save_keeps_links_and_permissions(path):
    link = path.with_name("link")
    link.symlink_to(path)
    path.chmod(0o600)
    panel_fit().save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert Fit.load(path).names == panel_fit().names
    with pytest.raises(FileNotFoundError, match="no folder"):
        room_fit().save(path.parent / "missing" / "a")
    with pytest.raises(IsADirectoryError):
        room_fit().save(path.parent)


def test_a_damaged_file_is_refused_or_still_right(path):
    whole = path.read_bytes()
    for size in (2, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="cut short"):
            Fit.load(path)
    refused = 0
    for position in range(0, len(whole), 23):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 16]) + whole[position + 1 :])
        try:
            assert Fit.load(path).summary() == room_fit().summary()
        except ValueError as error:
            refused += 1
            assert "cannot open" in str(error)
    assert refused > len(whole) / 23 / 2


def test_a_missing_or_mistyped_entry(path):
    whole = path.read_bytes()
    for key in json.loads(zipfile.ZipFile(io.BytesIO(whole)).read("content.json"))["content"]:
        for change in (
            lambda document, _, key=key: document["content"].pop(key),
            lambda document, _, key=key: document["content"].update({key: [1.5]}),
        ):
            path.write_bytes(whole)
            rewrite(path, change)
            with pytest.raises(ValueError, match="damaged"):
                Fit.load(path)


def test_foreign_and_later_files(path, tmp_path):
    np.savez(tmp_path / "arrays.npz", a=np.ones(3))
    (tmp_path / "table.csv").write_text("t,y\n0,1\n")
    (tmp_path / "empty").touch()
    archive.write(tmp_path / "other", "posterior", {})
    for name in ("arrays.npz", "table.csv", "empty", "other"):
        with pytest.raises(ValueError, match="not a saved fit"):
            Fit.load(tmp_path / name)
    rewrite(path, lambda document, _: document.update(version=3, content=None))
    with pytest.raises(ValueError, match=r"later format version 3.*upgrade"):
        Fit.load(path)


@pytest.mark.parametrize(("dtype", "shape"), [("|O", (1,)), ("<f8", (10**12,))])
def test_an_array_must_be_the_numbers_that_it_holds(path, dtype, shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": dtype, "fortran_order": False, "shape": shape}
    )
    rewrite(path, lambda _, members: members.update({"arrays/0.npy": header.getvalue() + bytes(8)}))
    with pytest.raises(ValueError, match="damaged"):
        Fit.load(path)


def test_an_oversized_file(path, monkeypatch):
    monkeypatch.setenv("CDKF_TF_MAX_GB", "0.1")
    assert_allclose(Fit.load(path).th, room_fit().th)
    rewrite(path, lambda _, members: members.update({"arrays/0.npy": bytes(10**7)}))
    with pytest.raises(ValueError, match=r"too large.*CDKF_TF_MAX_GB"):
        Fit.load(path)

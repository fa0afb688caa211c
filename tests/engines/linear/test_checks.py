import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cdkf_tf import CdkfWarning, Model, ModelCheckWarning, Param, Record
from tests import reference
from tests.fixtures import AWKWARD, TH, awkward, awkward_data


def check(F, C, G=None, H=None):
    identity = np.eye(len(F))
    return Model(
        F, C, identity if G is None else G, identity if H is None else H, 0, 1, 1, 1
    ).check()


def test_each_check_names_its_own_mode():
    result = check(np.diag([0.5, -2, -3, -4]), [1, 0, 1, 1], [1, 1, 0, 1], [1, 1, 1, 0])
    assert not any(
        (
            result.stable,
            result.controllable,
            result.noise_controllable,
            result.observable,
            result.ok,
        )
    )
    assert result.unstable_modes == (0.5,)
    assert_allclose(
        [result.uncontrollable_modes, result.noise_uncontrollable_modes, result.unobservable_modes],
        [[-2], [-3], [-4]],
    )
    assert "(F, H) is not observable: the outputs miss the mode -4" in str(result)
    assert awkward().check().ok and "FAIL" not in str(awkward().check())


def test_an_undamped_mode_is_not_stable():
    assert "0 ± 10j" in str(check([[0, 1], [-100, 0]], [0, 1]))


def ten_states(kind, random):
    """F, and a B whose last entry alone drives the last mode."""
    rates = np.geomspace(1e-3, 1e4, 10)
    if kind == "chain":
        return np.diag(rates[:-1], 1) - np.diag(rates), np.eye(10)[:, 9:]
    if kind == "equal lags":
        return np.eye(10, k=1) - np.eye(10), np.eye(10)[:, 8:] @ [[1], [1]]
    return -np.diag(rates), random.uniform(0.5, 2, (10, 1))


@pytest.mark.parametrize("kind", ["modal", "chain", "equal lags"])
@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_badly_scaled_system_of_ten_states(kind, mixed, seed):
    random = np.random.default_rng(seed)
    F, B = ten_states(kind, random)
    broken = B.copy()
    broken[8:, 0] = 1, 0
    rotation = np.linalg.qr(random.normal(size=(10, 10)))[0] if mixed else np.eye(10)
    units = random.permutation(np.geomspace(1e-7, 1e7, 10))[:, None]
    lost = F[9, 9]
    F = units * (rotation @ F @ rotation.T) / units.T
    B, broken = units * (rotation @ B), units * (rotation @ broken)

    assert np.linalg.matrix_rank(control.ctrb(F, B)) < 10
    result = check(F, B, broken)
    assert result.stable and result.controllable
    assert_allclose(result.noise_uncontrollable_modes, [lost], rtol=1e-5)
    assert check(F.T, None, H=B.T).observable
    assert_allclose(check(F.T, None, H=broken.T).unobservable_modes, [lost], rtol=1e-5)


def test_a_failed_check_warns_and_mle_fit_goes_on():
    model = Model(0, None, 1, 1, 0, 1, lambda th: th[0], 0.1, [1.0])
    t = np.arange(50.0)
    y = model.sim(None, t, seed=0).y
    with pytest.warns(ModelCheckWarning, match="F is not stable.*mode 0") as caught:
        result = model.mle_fit([2], t, None, y)
    assert result.success and caught[0].filename == __file__


def test_fit_only_notes_an_integrator_or_a_lack_of_noise():
    t, random = np.arange(100), np.random.default_rng(0)
    th = {"a": Param(0.2, lower=0)}
    walk = Model(0, None, 1, 1, 0, "diffuse", lambda p: p.a, 1, th)
    noiseless = Model(lambda p: -p.a, None, 0, 1, 5, 0, 1, 1, th)
    y = random.normal(size=100).cumsum() + random.normal(size=100)
    assert "F is not stable" in walk.fit(Record(t, None, y)).summary()
    y = 5 * np.exp(-t / 9) + random.normal(size=100)
    assert "(F, G) is not controllable" in noiseless.fit(Record(t, None, y)).summary()


@pytest.mark.parametrize(
    ("F", "message"),
    [
        (lambda th: [[0.2 * th[0], 1], [0, -1]], "the mode 0.2 grows"),
        (lambda th: [[-th[0], 0], [1, -2]], "the outputs miss the mode -2"),
    ],
)
def test_fit_warns_of_what_endangers_it(F, message):
    model = Model(F, None, np.eye(2), [1, 0], 0, 1, 1, 0.1, [1.0])
    record = Record(np.arange(30), None, np.random.default_rng(0).normal(size=30).cumsum())
    with pytest.warns(ModelCheckWarning, match=message) as caught:
        model.fit(record)
    assert caught[0].filename == __file__
    assert model.fit(record, check=False).success


def test_statespace_round_trip():
    M = reference.matrices(AWKWARD, TH)
    with pytest.warns(CdkfWarning, match="y_offset"):
        system = awkward().to_statespace()
    assert system.isctime(strict=True)
    for ours, theirs in zip((M.F, M.C, M.H, M.D), control.ssdata(system), strict=True):
        assert_array_equal(ours, theirs)
    model = Model.from_statespace(system, M.W, M.R, x0_mean=M.x0, x0_cov=M.P0, y_offset=M.offset)
    record = Record(*awkward_data())
    assert model.loglik(record) == pytest.approx(awkward().loglik(record), rel=1e-9)


def test_statespace_without_an_input():
    system = Model(-2, None, 1, 3, 0, 1, 1, 1).to_statespace()
    assert [M.item() for M in control.ssdata(system)] == [-2, 0, 3, 0]
    free = control.ss(-np.eye(2), np.zeros((2, 0)), np.eye(2), np.zeros((2, 0)))
    assert "r = 0" in repr(Model.from_statespace(free, 1, 1))


@pytest.mark.parametrize("fast", [1e3, 1e15, 1e25])
@pytest.mark.parametrize(
    ("slow", "undamped"),
    [
        ([[-1, 1], [0.3, -0.5]], 0),
        ([[0, 1], [-4, -0.1]], 0),
        ([[-0.7, 0.7], [0.3, -0.3]], 1),
        ([[0, 1], [-4, 0]], 2),
        ([[0.3, 1.1], [-4, -0.3]], 2),
    ],
)
def test_a_fast_lag_does_not_change_which_modes_decay(slow, undamped, fast):
    F = np.zeros((3, 3))
    F[:2, :2], F[2] = slow, [fast, 0, -fast]
    assert len(check(F, [1, 0, 0]).unstable_modes) == undamped

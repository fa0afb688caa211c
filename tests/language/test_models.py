"""Equations give the model that they say, against values from elsewhere."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
from scipy import linalg, stats

from cdkf_tf import CdkfWarning, Model, NonlinearModel, Param, Record, from_equations, table

REST = "\nx(0) ~ normal(0, 1)\ny ~ normal(x, sqrt(0.1))"
SHORT = Record([0, 1, 2.5], [1, -1, 0], [0.8, 0.9, -0.6])
CUBIC = Record([0, 1, 2.5, 3, 4], [1, -1, 0, 2, 1], [0.8, 0.9, -0.6, 0.1, 1], "cubic")
HOUSE = """
    loss = (Te - Ta) / Rea                                    # a definition
    dTi = ((Te - Ti) / Rie + Ph) / Ci * dt + si * dw1
    dTe = ((Ti - Te) / Rie - loss) / Ce * dt + se * dw2
    Ti(0) ~ normal(19, 2)
    Te(0) = Te0
    indoor ~ normal(Ti, 0.05)
"""
VALUES = {"Rie": 0.5, "Rea": 2, "Ci": 3, "Ce": 20, "si": 0.1, "se": 0.2, "Te0": 16}


@functools.cache
def house():
    return from_equations(HOUSE, ["Ta", "Ph"], VALUES)


@functools.cache
def house_record():
    t = np.arange(60.0)
    u = [5 + 3 * np.sin(t / 4), 8.0 * (t % 12 < 6)]
    return Record(t, u, house().sim(u, t, seed=1).y)


@pytest.mark.parametrize(
    ("line", "record", "loglik"),
    [
        ("dx = (u - x) * dt + dw", SHORT, -2.5189764828),
        ("dx = (u + 2 - x) * dt + dw", SHORT, -6.2772424148),
        ("dx = (u - x) * dt + dw", CUBIC, -4.5245492792),
        ("dx = dw + u*dt - dt*x", SHORT, -2.5189764828),
        ("# lag\r\n\r\ndx = (u − (x\r\n   ) + 2^1) * dt + dw  # ends\r\n", SHORT, -6.2772424148),
    ],
)
def test_the_joint_gaussians_values(line, record, loglik):
    model = from_equations(line + REST, "u")
    assert type(model) is Model
    assert model.loglik(record) == pytest.approx(loglik, abs=1e-9)


@pytest.mark.parametrize("name", ["lambda", "I", "S", "E", "gamma", "dose", "delta", "τ", "dwell"])
def test_any_name_serves_for_anything(name):
    text = "rate = u - {k} * x\ndx = rate * dt + dw" + REST
    texts = [
        (text.format(k=name), "u", {name: 1}),
        (text.format(k=1).replace("rate", name), "u", {}),
        (text.format(k=1).replace("u -", f"{name} -"), name, {}),
        (text.format(k=1).replace("x", name), "u", {}),
        (text.format(k=1).replace("y ~", f"{name} ~"), "u", {}),
    ]
    for arguments in texts:
        system = from_equations(*arguments).to_statespace()
        assert [system.A, system.B, system.C] == [-1, 1, 1]


def test_the_matrices_are_those_written_by_hand():
    system = house().to_statespace()
    np.testing.assert_allclose(system.A, [[-2 / 3, 2 / 3], [0.1, -0.125]])
    np.testing.assert_allclose(system.B, [[0, 1 / 3], [0.025, 0]])
    assert (system.state_labels, system.input_labels) == (["Ti", "Te"], ["Ta", "Ph"])
    assert (house().states, house().equations) == (("Ti", "Te"), HOUSE)


def test_states_that_share_a_noise_are_correlated():
    model = from_equations(
        "da = 2 * dw1\ndb = dw2 - 3 * dw1\na(0) = 0\nb(0) = 0\na ~ normal(a, 1)\nb ~ normal(b, 1)"
    )
    np.testing.assert_allclose(model.to_discrete(1).Q, [[4, -6], [-6, 10]])


@pytest.mark.parametrize(
    ("drift", "sd", "kind"),
    [
        ("exp(k) * (u - x) / 2 + k^2", "k", Model),
        ("where(k > 0, -x, u)", "1", Model),
        ("-x * u", "k", NonlinearModel),
        ("k * sin(t) - x", "1", NonlinearModel),
        ("k / x", "1", NonlinearModel),
        ("u - x", "k * x", NonlinearModel),
    ],
)
def test_linearity_is_found_out(drift, sd, kind):
    text = f"dx = ({drift}) * dt + dw\nx(0) = 1\ny ~ normal(x + 2 * u + 1, {sd})"
    assert type(from_equations(text, "u", {"k": 1})) is kind


def test_a_stationary_state_starts_at_its_long_run_mean():
    model = from_equations(
        """
        dx = v * dt
        dv = (k * (level - x) - v + u) * dt + dw
        x(0) ~ stationary()
        v(0) ~ stationary()
        y ~ normal(x, 0.1)
        """,
        "u",
        {"k": 2, "level": 5},
    )
    first = Record([0], [3], [5.4])
    # The variance is 1 / (2 k), and the reading's adds to it.
    loglik, gradient = model.loglik_and_grad(first)
    assert loglik == pytest.approx(stats.norm(5, np.sqrt(0.26)).logpdf(5.4))
    np.testing.assert_allclose(gradient, [(1 / 0.26 - 0.16 / 0.26**2) / 16, 0.4 / 0.26])
    with pytest.raises(ValueError, match="stable"):
        model.loglik(first, [0, 5])


@pytest.mark.parametrize(
    ("driver", "mean"), [("dz = dw2\nz(0) = 4", 5), ("dz = (6 - 2 * z) * dt\nz(0) = 0", 4)]
)
def test_the_long_run_mean_follows_the_states_that_drive_it(driver, mean):
    model = from_equations(
        f"dx = (z + 1 - x) * dt + dw1\nx(0) ~ stationary()\n{driver}\ny ~ normal(x, 1)"
    )
    found = model.loglik(Record([0], None, [2]))
    assert found == pytest.approx(stats.norm(mean, np.sqrt(1.5)).logpdf(2))


FORCED = "dx = (b + 2 * {u} - a * x) * dt + dw\nx(0) ~ {start}\ny ~ normal(x + c, 0.3)"


@pytest.mark.parametrize(
    ("u", "start", "hold", "t"),
    [
        ("u", "normal(0, 1)", "foh", np.arange(9) ** 1.5),
        ("u", "diffuse()", "impulse", np.arange(9) ** 1.5),
        ("delayed(u, 0.7)", "normal(0, 1)", "zoh", np.arange(9) ** 1.5),
        ("u", "normal(0, 1)", "zoh", np.arange(700.0)),
    ],
)
def test_a_constant_term_acts_as_a_shift_of_the_state(u, start, hold, t):
    random = np.random.default_rng(0)
    record = Record(t, random.normal(size=t.size), random.normal(size=t.size), hold)
    model = from_equations(FORCED.format(u=u, start=start), "u", {"a": 0.8, "b": 1.5, "c": 0.2})
    shifted = Model(
        F=lambda p: -p.a,
        C=2,
        G=1,
        H=1,
        x0_mean=lambda p: -p.b / p.a,
        x0_cov="diffuse" if start == "diffuse()" else 1,
        w_cov=1,
        v_cov=0.09,
        y_offset=lambda p: p.c + p.b / p.a,
        delay=0.7 if "delayed" in u else None,
        th={"a": 0.8, "b": 1.5, "c": 0.2},
    )
    for ours, theirs in zip(
        *(one.loglik_and_grad(record) for one in (model, shifted)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)
    if hold == "foh":
        np.testing.assert_allclose(*(one.fisher(t, record.u) for one in (model, shifted)), 1e-7)
        np.testing.assert_allclose(*(one.smooth(record).y_mean for one in (model, shifted)))
        assert model.to_discrete(2).forcing == pytest.approx(1.5 * -np.expm1(-1.6) / 0.8)
        with pytest.warns(CdkfWarning, match="constant term"):
            model.with_values({"c": 0}).to_statespace()


@pytest.mark.parametrize("own", ["b", "c"])
def test_a_constant_term_in_a_panel(own):
    th = {"a": 0.8, "b": 1.5, "c": 0.2, own: Param(0, fixed=True)}
    model = from_equations(FORCED.format(u="u", start="normal(0, 1)"), "u", th)
    records = [Record(SHORT.t, SHORT.u, SHORT.y + i, known={own: i / 3}) for i in range(9)]
    each = zip(*map(model.loglik_and_grad, records), strict=True)
    for together, parts in zip(model.loglik_and_grad(records), each, strict=True):
        np.testing.assert_allclose(together, np.sum(parts, 0))


def test_a_table_and_the_functions_in_a_reading():
    points = ([0, 1, 2, 4], [3.0, 3.6, 3.7, 4.2])
    means = {
        "ocv(x) + k": table(*points)(1.5) + 0.3,
        "atan2(x, k) + tan(k) * tanh(x) - cos(pi * t)": np.arctan(5)
        + np.tan(0.3) * np.tanh(1.5)
        + 1,
        "logistic(x) * softplus(-x) + log(x)": np.log1p(np.exp(-1.5)) / (1 + np.exp(-1.5))
        + np.log(1.5),
        "clip(x, 0, k) + min(x, 1, 2) + max(k, x) + abs(k - x) * sign(-x)": 1.6,
        "(0 < k <= x) + (x == 2) + x % 1 + x // k^2 + -x^2 + 2^-x": 15.25 + 2**-1.5,
        "where(x < 0, sqrt(-x) * k + log(-k * x), k * x)": 0.45,
    }
    readings = "".join(f"\ny{i}_ ~ normal({mean}, 1)" for i, mean in enumerate(means))
    model = from_equations("dx = 0\nx(0) = 1.5" + readings, (), {"k": 0.3}, {"ocv": points})
    record = Record([1], None, np.zeros((len(means), 1)))
    loglik, gradient = model.loglik_and_grad(record)
    assert loglik == pytest.approx(stats.norm.logpdf(list(means.values())).sum())
    slope = (model.loglik(record, [0.300001]) - model.loglik(record, [0.299999])) / 2e-6
    assert gradient == pytest.approx([slope])


def test_a_branch_that_is_not_taken_does_not_spoil_the_gradient():
    texts = (f"dx = (u - {rate} * x) * dt + dw" for rate in ("where(k < 0, sqrt(-k), k)", "k"))
    chosen, plain = (from_equations(text + REST, "u", {"k": 1.3}) for text in texts)
    np.testing.assert_allclose(chosen.loglik_and_grad(SHORT)[1], plain.loglik_and_grad(SHORT)[1])


def test_results_carry_the_names():
    model, record = house(), house_record()
    assert list(model.smooth(record).to_frame()) == [
        *("indoor", "indoor_sd", "Ti", "Ti_sd", "Te", "Te_sd")
    ]
    assert list(model.sim(record.u, record.t).to_frame(states=["Te"])) == ["indoor", "Te"]
    assert "indoor" in model.predict(record).to_frame()
    ahead = model.forecast(record, [61, 62], {"Ph": [0, 1], "Ta": [5, 5]})
    np.testing.assert_allclose(ahead.mean, model.forecast(record, [61, 62], [[5, 5], [0, 1]]).mean)
    assert [ax.get_ylabel() for ax in model.filter(record).plot().axes] == ["indoor", "Ti", "Te"]
    with pytest.raises(ValueError, match="same order"):
        model.loglik(Record(record.t, record.u, record.y, u_names=["Ph", "Ta"]))
    with pytest.raises(ValueError, match="u has 1 row, but the equations have the inputs Ta, Ph"):
        model.sim(record.u[0], record.t)


def test_a_reading_may_be_named_as_its_state():
    model = from_equations("dx = (u - x) * dt + dw" + REST.replace("y ~", "x ~"), "u")
    frame = model.smooth(SHORT).to_frame()
    np.testing.assert_allclose(frame["x_sd"] ** 2, frame["x_state_sd"] ** 2 + 0.1)


def test_printing_and_typesetting():
    assert "\n    Te(0) = Te0\n    indoor ~ normal(Ti, 0.05)" in str(house())
    text = "dx_1 = -(x_1 - 2e-3)^2 / tau * dt + sqrt(tau) * dw\nx_1(0) = 1\ny ~ normal(x_1, 1)"
    assert (
        r"\mathrm{d}x_{\mathrm{1}} &= \dfrac{-{\left(x_{\mathrm{1}} - 2 \times 10^{-3}\right)}^{2}}"
        r"{{\tau}} \, \mathrm{d}t + \sqrt{{\tau}} \, \mathrm{d}w"
    ) in from_equations(text, th={"tau": 1})._repr_latex_()
    assert Model(-1, None, 1, 1, 0, 1, 1, 1)._repr_latex_() is None


def test_a_model_travels_to_another_process_with_its_equations():
    copy = cloudpickle.loads(cloudpickle.dumps(house()))
    assert (copy.equations, copy.loglik(house_record())) == (HOUSE, house().loglik(house_record()))


def test_a_linearised_model_keeps_the_names():
    model = from_equations("dh = (q - sqrt(h)) * dt\nh(0) = 1\nlevel ~ normal(h, 1)", "q")
    system = model.linearize([4], [2]).to_statespace()
    assert system.state_labels + system.input_labels + system.output_labels == ["h", "q", "level"]
    np.testing.assert_allclose(linalg.eigvals(system.A), [-0.25])


def test_a_tank_that_runs_dry_and_is_filled_after_a_dead_time():
    model = from_equations(
        "dh = (delayed(q, L) - k * (t < 3)) * dt\nh(0) = 1\ny ~ normal(h, 1)",
        "q",
        {"k": 1, "L": 1.25},
        nonnegative=["h"],
    )
    run = model.sim([0, 0, 2, 2, 2], [0, 0.5, 2, 3, 4], seed=0)
    np.testing.assert_allclose(run.x, [[1, 0.5, 0, 0, 1.5]], atol=1e-5)


def test_the_cache_serves_a_new_process(tmp_path):
    program = (
        "from cdkf_tf import *; from tests.language.test_models import REST, SHORT\n"
        "text = 'a = k * tanh(x) \\n b = q * u \\n dx = (b - a) * dt + dwa + dwb' + REST\n"
        "print(from_equations(text, 'u', {'k': 1, 'q': 2}).loglik(SHORT))"
    )
    runs = []
    for seed in "12":  # Sets of names iterate in another order in each.
        settings = os.environ | {"CDKF_TF_CACHE": str(tmp_path), "PYTHONHASHSEED": seed}
        root = Path(__file__).parents[2]
        answer = subprocess.check_output([sys.executable, "-c", program], env=settings, cwd=root)
        runs.append((answer, {file.name: file.stat().st_ino for file in tmp_path.iterdir()}))
    assert runs[0] == runs[1] and runs[0][1]

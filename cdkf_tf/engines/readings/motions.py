"""Join a model's dynamics to its readings. Each total becomes one more state, and a last signal."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.linear.structure import Matrices
from cdkf_tf.engines.nonlinear.course import Method
from cdkf_tf.engines.nonlinear.structure import Structure
from cdkf_tf.engines.nonlinear.tracer import Given
from cdkf_tf.engines.protocol import Likelihood, Remark, Total
from cdkf_tf.engines.readings.linear import LinearMotion
from cdkf_tf.engines.readings.nonlinear import NonlinearMotion
from cdkf_tf.engines.readings.trail import Trail
from cdkf_tf.kernels.readings.family import Family
from cdkf_tf.kernels.readings.normal import NORMAL
from cdkf_tf.kernels.readings.outputs import Readings, Setting
from cdkf_tf.language import linearity
from cdkf_tf.language.expressions import ZERO
from cdkf_tf.language.readings import Sensing
from cdkf_tf.parameters.formulas import Formula
from cdkf_tf.runtime.compilation import Cache, Graph
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.copies import changed


class Motion(Protocol):
    """Dynamics of either kind, with their readings. The methods are as an Engine's."""

    readings: Readings
    structure: Any
    signals: int
    kernels: Cache

    def likelihood(self, batch: Batch) -> Likelihood:
        """chi for many evaluations."""

    def evaluate(self, batch: Batch, values: Array, *, gradient: bool) -> Total:
        """chi at one point."""

    def trail(self, batch: Batch, values: Array) -> Trail:
        """Filter the records."""

    def remarks(self, batch: Batch, values: Array, *, dangers_only: bool) -> list[Remark]:
        """What the checks of the dynamics find."""

    def simulate(
        self, batch: Batch, values: Array, random: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """One run's states, its signals with their noise, and the inputs that the readings see."""


class Itself(NamedTuple):
    """The Output of a Gaussian model: a signal with its own noise, and no more."""

    position: int
    family: Family = NORMAL
    link: str = "linear"
    is_summed: bool = False

    def features(self, _: Setting, signals: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        return [signals[self.position]]

    def arguments(self, _: Setting, features: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        return [features[0], tf.zeros((), tf.float64)]


def motion_of(solver: Discretisation | Method, sensing: Sensing | None) -> Motion:
    """Without a Sensing, the readings are the model's own Gaussian ones."""
    structure: Any = solver.structure
    if sensing is None:
        readings = Readings(tuple(map(Itself, range(structure.m))), is_noisy=True)
        if isinstance(solver, Method):
            return NonlinearMotion(solver, readings)
        return LinearMotion(solver, readings, 0)

    readings = Readings(sensing.outputs(), len(sensing.rates), "v_cov" not in structure.zeros)
    is_certain = structure.zeros >= {"G", "x0_cov", "v_cov"}
    if isinstance(solver, Method):
        is_noisy = readings.is_noisy or solver.filter == "ukf"
        method = (
            changed(solver, structure=_summing(structure, sensing)) if sensing.rates else solver
        )
        return NonlinearMotion(method, readings._replace(is_noisy=is_noisy, is_certain=is_certain))
    readings = readings._replace(is_certain=is_certain and not solver.structure.is_diffuse)
    return LinearMotion(_linear(solver, sensing), readings, structure.r)


def _linear(discretisation: Discretisation, sensing: Sensing) -> Discretisation:
    structure, k = discretisation.structure, len(sensing.rates)
    n, q, r = structure.n, structure.m, structure.r
    forms = linearity.forms_of(sensing.expressions, sensing.rates)
    if isinstance(forms, linearity.Obstacle):
        raise forms.place.error(f"this {forms.cause}, so only a NonlinearModel can sum it")
    keys = [
        *(("state", i) for i in range(q)),
        *(("input", i) for i in range(r)),
        linearity.CONSTANT,
    ]
    positions = [form.get(key, ZERO) for form in forms for key in keys]

    def matrices(source: Any, values: tf.Tensor) -> Matrices:
        given = source(values)

        def padded(matrix: Any, rows: int, columns: int = 0) -> tf.Tensor:
            return tf.pad(matrix, [[0, rows], [0, columns]])

        if k:
            entries = sensing.evaluate(positions, Setting(None, None, (), tf.unstack(values)))
            by_signal, by_input, constant = tf.split(tf.reshape(entries, (k, -1)), [q, r, 1], 1)
            forcing = given.forcing if given.forcing.shape[1] else tf.zeros((n, 1), tf.float64)
            given = given._replace(
                F=padded(tf.concat([given.F, by_signal @ given.H], 0), 0, k),
                C=tf.concat([given.C, by_signal @ given.D + by_input], 0),
                forcing=tf.concat([forcing, by_signal @ given.y_offset + constant], 0),
                G=padded(given.G, k),
                x0_mean=padded(given.x0_mean, k),
                x0_cov=padded(given.x0_cov, k, k),
            )
        return given._replace(
            H=tf.concat([padded(given.H, 0, k), np.eye(k, n + k, n), np.zeros((r, n + k))], 0),
            D=tf.concat([given.D, np.eye(k + r, r, -k)], 0),
            y_offset=padded(given.y_offset, k + r),
            v_cov=padded(given.v_cov, k + r, k + r),
        )

    declared, formula = (tf.constant(structure.parameters.values),), structure.formula
    wider = changed(
        structure,
        graph=Graph(functools.partial(matrices, structure.graph), declared, jit=False),
        formula=formula and Formula(functools.partial(matrices, formula), formula.specs),
        n=n + k,
        m=q + k + r,
        stationary=np.pad(structure.stationary, (0, k)),
        diffuse=np.pad(structure.diffuse, (0, k)),
    )
    wider.declared = wider.evaluate(structure.parameters.values)
    return changed(discretisation, structure=wider, diffuse=1.0 * wider.diffuse, _graphs=Cache())


def _summing(structure: Structure, sensing: Sensing) -> Structure:
    """The structure traced again, with the totals."""
    laws, n, k = structure.laws(structure.r), structure.n, len(sensing.rates)
    count = structure.parameters.values.size

    def vector(entries: Any, size: int) -> tf.Tensor:
        return tf.stack([entries[i] for i in range(size)]) if size else tf.zeros(0, tf.float64)

    def written(name: str, t: Any, x: Any, u: Any, th: Any) -> Any:
        return laws.written[name].plain(t, vector(u, laws.r)[:, None], vector(th, count), *x[:n])

    def drift(t: Any, x: Any, u: Any, th: Any) -> list[tf.Tensor]:
        setting, signals = Setting(t, None, u, th), written("output", t, x, u, th)
        return [*written("drift", t, x, u, th), *sensing.evaluate(sensing.rates, setting, signals)]

    def padded(name: str, rows: int, columns: int) -> Any:
        widths = [[0, rows], [0, columns]]
        if name in laws.written:
            return lambda t, x, u, th: tf.pad(written(name, t, x, u, th), widths)
        return lambda th: tf.pad(getattr(laws.declared(vector(th, count)), name), widths)

    given = Given(
        drift,
        lambda t, x, u, th: [*written("output", t, x, u, th), *x[n:]],
        *(padded("G", k, 0), padded("x0_mean", k, 0), padded("x0_cov", k, k)),
        *(padded("w_cov", 0, 0), padded("v_cov", k, k)),
        (lambda th: laws.declared(vector(th, count)).delay) if laws.is_delayed else None,
    )
    wider = Structure(given, structure.parameters, laws.r, np.flatnonzero(laws.nonnegative))
    wider.reword = structure.reword
    return wider

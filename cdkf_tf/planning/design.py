"""Find the held input that makes an experiment most informative."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from cdkf_tf.data import labels
from cdkf_tf.data.batch import Batch
from cdkf_tf.data.delays import Delayed
from cdkf_tf.data.signals import Signals
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.readings.engine import require_gaussian
from cdkf_tf.kernels.linear import sensitivity
from cdkf_tf.kernels.system import Data, Sensor, Transition
from cdkf_tf.models.base import signal_names
from cdkf_tf.models.linear import Model
from cdkf_tf.planning.limits import Limit, limit_for
from cdkf_tf.results.information import Analysis, analyse
from cdkf_tf.results.plots.plotting import axes_for
from cdkf_tf.results.tables import Report, Reported, report
from cdkf_tf.runtime.compilation import compiled
from cdkf_tf.support import tasks
from cdkf_tf.support.arrays import Array, Seed, as_choice, as_count, as_generator, as_times
from cdkf_tf.support.errors import DesignWarning, warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from scipy.optimize import OptimizeResult

# The cost of an input that leaves a parameter undetermined.
_UNDETERMINED = 1e6


@dataclass(frozen=True, eq=False, repr=False)
class Design(Reported):
    """The result of `design_input`.

    Attributes
    ----------
    t, u : arrays, shapes (N,) and (r, N)
        The input, held from each sample to the next.
    criterion : {"D", "A"}
    fisher, fisher_before : arrays, s×s
        The information with this input, and with the baseline.
    stderr, stderr_before : dicts
        The Cramér–Rao standard errors by name, likewise.
    unaffected : tuple of str
        The parameters about which no input tells more.
    """

    t: Array
    u: Array
    criterion: str
    fisher: Array
    fisher_before: Array
    stderr: dict[str, float]
    stderr_before: dict[str, float]
    unaffected: tuple[str, ...]

    def summary(self) -> Report:
        """The standard errors before and after, as text that a notebook shows as a table."""
        rows = [
            (name, f"{before:.3g}", f"{self.stderr[name]:.3g}", f"{before / self.stderr[name]:.3g}")
            for name, before in self.stderr_before.items()
        ]
        return report(
            [
                f"{self.criterion}-optimal input of {self.t.size} samples",
                [("parameter", "std. error before", "after", "ratio"), *rows],
                _cannot_help(self.unaffected) if self.unaffected else "",
            ]
        )

    def plot(self, axes: Any = None) -> "Figure":
        """Draw the signal, on one axes for each input."""
        figure, axes = axes_for(axes, len(self.u))
        for i, ax in enumerate(axes):
            ax.step(self.t, self.u[i], where="post")
            ax.set_ylabel(f"u{i}" if len(axes) > 1 else "u")
        axes[0].set_title(f"{self.criterion}-optimal input")
        axes[-1].set_xlabel("t")
        return figure


def _cannot_help(names: tuple[str, ...]) -> str:
    return (
        f"The input cannot help with {', '.join(names)}: that information does not depend on u, "
        "as for any parameter of the noise. More samples or better sensors would."
    )


def design_input(
    model: Model,
    t: Any,
    u_max: Any = None,
    criterion: str = "D",
    seed: Seed = None,
    *,
    u_min: Any = None,
    energy: float | None = None,
    baseline: Any = None,
    th: Any = None,
    y_sd: Any = None,
    starts: int = 12,
    progress: bool | None = None,
) -> Design:
    """Find the best held input for the sample times `t`, if the parameters are near `th`.

    Parameters
    ----------
    model : Model
    t : array, shape (N,)
    u_max, u_min : float or array of shape (r,)
        Amplitude bounds for each channel. By default `u_min` is `-u_max`.
    criterion : {"D", "A"}
        "D" maximises the information's determinant, and does not depend on the parameters' units.
        "A" minimises the sum of their variances, in the user's units.
    seed : int, optional
        For the random starts.
    energy : float
        In place of amplitude bounds, a limit on the integral of the sum of the squared inputs.
    baseline : array, shape (r, N), optional
        The input to compare with. By default it is constant, and as large as the limit allows.
    y_sd : array of shape (m, N), or one number, optional
        The known standard error that each reading will have.
    starts : int
        There are many local optima. The first start is the constant input.
    progress : bool, optional
        By default a bar appears after two seconds, in a terminal or a notebook.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model, which is linear, not {type(model).__name__}")
    require_gaussian(model.engine, None, "design_input", "compare some inputs by fisher")
    labels.warn_if_unpaired(t=t, baseline=baseline)
    baseline = labels.in_order(baseline, signal_names(model)[1])
    engine, t = model.engine, as_times(t)
    criterion, starts = as_choice(criterion, "criterion", ("D", "A")), as_count(starts, "starts")
    values, random = engine.parameters.resolve(th), as_generator(seed)
    if not engine.r:
        raise ValueError("the model has no input (C is None), so there is none to design")
    if engine.parameters.effects.size:
        raise ValueError(
            "design_input cannot take a model with random effects: design for a typical record, "
            "by the same model without them, and judge the result with identifiability"
        )
    limit = limit_for(t, engine.r, u_min, u_max, energy)

    def batch_with(u: Any) -> Batch:
        return Batch([Signals.planned(t, u, engine.m, "zoh", 0.0, y_sd)])

    def judge(u: Any) -> Analysis:
        found = engine.expected_information(batch_with(u), values)
        return analyse(*found, model.names, values[engine.parameters.free])

    u = limit.signal(limit.constant())
    before = judge(u if baseline is None else baseline)
    rich = [judge(limit.signal(limit.random(random, hold))) for hold in (1, 2, 4)]
    best = max(rich, key=lambda analysis: analysis.rank)
    if not best.ok:
        raise ValueError(f"no input determines all the parameters, so fix some. {best.verdict()}")
    diagonals = [one.information.diagonal() for one in (*rich, judge(0 * u))]
    fixed = np.ptp(diagonals, axis=0) <= 1e-9 * np.max(diagonals, 0)
    unaffected = tuple(name for name, flag in zip(best.names, fixed, strict=True) if flag)
    if unaffected:
        warn(_cannot_help(unaffected), DesignWarning)
    if not fixed.all():
        cost = _Cost(engine.discretisation, batch_with(0 * u), values, best.information, criterion)
        holds = np.geomspace(1, max(t.size / 3, 1), starts - 1).round().astype(int)
        points = [limit.constant(), *(limit.random(random, hold) for hold in holds)]
        with tasks.progress_bar(progress, "design", starts, "start") as bar:
            results = []
            for point in points:
                results.append(_improve(cost, limit, point))
                bar.update()
        u = limit.signal(min(results, key=lambda result: result.fun).x)
    after = judge(u)
    return Design(
        t,
        u,
        criterion,
        after.information,
        before.information,
        after.stderr,
        before.stderr,
        unaffected,
    )


def _improve(cost: "_Cost", limit: Limit, z: Array) -> "OptimizeResult":
    import scipy.optimize

    def function(z: Array) -> tuple[float, Array]:
        value, by_u = cost(limit.signal(z))
        # Each sample matters about 1 / N, and L-BFGS-B's first step is the gradient itself.
        return z.size * value, z.size * limit.pull_back(z, by_u)

    options = {"ftol": 1e-11, "gtol": 1e-7, "maxiter": 500}
    return scipy.optimize.minimize(
        function, z, jac=True, method="L-BFGS-B", bounds=limit.bounds(), options=options
    )


class _Cost:
    """The design criterion and its gradient, as functions of the input."""

    def __init__(
        self,
        discretisation: Discretisation,
        quiet: Batch,
        values: Array,
        typical: Array,
        criterion: str,
    ) -> None:
        stack, r = len(typical) + 1, discretisation.structure.r
        discretisation.admit(quiet, 3 * stack * discretisation.structure.n**2, stack)
        # A record whose inputs count 1, 2, 3, … shows where each of them lands among the steps.
        numbers = np.tile(np.arange(1.0, quiet.t.size + 1), (r, 1))
        steps = Batch([replace(quiet.records[0], u=numbers)])
        if discretisation.structure.is_delayed:
            steps = Delayed(steps, discretisation.structure.delays(values))
        landed = (steps.samples.v[:, :-1, 0], steps.samples.u[:, :-1, 0])
        self._sources = tuple(
            (r * part + np.arange(part.shape[1]) % r).astype(np.int32) for part in landed
        )
        self._criterion, self._length = criterion, steps.length
        data = _with_input(
            steps.tensors.data, tf.zeros(r * (steps.length + 1), tf.float64), self._sources
        )
        self._arguments = (*discretisation.stacks(values, steps), data, discretisation.diffuse)
        self._scale = typical.diagonal() ** -0.5
        # What the noise adds to the information is the same for every input.
        whole, mean = (
            sensitivity.compiled_sweep(*self._arguments, over=over).information
            for over in ("all", "mean")
        )
        self._rest = whole - mean

    def __call__(self, u: Array) -> tuple[float, Array]:
        padded = np.pad(u.T, ((1, self._length - u.shape[1]), (0, 0)))
        value, gradient = _cost_and_gradient(
            padded.ravel(),
            self._sources,
            self._rest,
            self._scale,
            *self._arguments,
            criterion=self._criterion,
        )
        if not np.isfinite(value):
            return _UNDETERMINED, np.zeros_like(u)
        return float(value), gradient.numpy().reshape(padded.shape)[1 : u.shape[1] + 1].T


def _with_input(data: Data, u: tf.Tensor, sources: tuple[Any, Any]) -> Data:
    """The data with its inputs taken from the flat u, in which the first sample is all zeros."""
    v, at_samples = (
        tf.pad(tf.gather(u, where), [[0, 0], [0, 1]], constant_values=1)[..., None]
        for where in sources
    )
    return data._replace(samples=data.samples._replace(v=v, u=at_samples))


@compiled
def _cost_and_gradient(
    u: tf.Tensor,
    sources: tuple[tf.Tensor, tf.Tensor],
    rest: tf.Tensor,
    scale: tf.Tensor,
    table: Transition,
    sensor: Sensor,
    data: Data,
    diffuse: tf.Tensor,
    *,
    criterion: str,
) -> tuple[tf.Tensor, tf.Tensor]:
    """-ln det of the information, or ln trace of its inverse."""
    with tf.GradientTape() as tape:
        tape.watch(u)
        data = _with_input(data, u, sources)
        total = rest + sensitivity.sweep(table, sensor, data, diffuse, over="mean").information
        root = tf.linalg.cholesky(total * scale[:, None] * scale)
        if criterion == "D":
            cost = -2 * tf.reduce_sum(tf.math.log(tf.linalg.diag_part(root)))
        else:
            inverse_root = tf.linalg.triangular_solve(root, tf.linalg.diag(scale))
            cost = tf.math.log(tf.reduce_sum(tf.square(inverse_root)))
    return cost, tf.convert_to_tensor(tape.gradient(cost, u))

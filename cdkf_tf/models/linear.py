"""Model: the thesis's methods, and those that only a linear model has."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cdkf_tf.data import labels
from cdkf_tf.data.record import Record, batch_of
from cdkf_tf.data.signals import Signals
from cdkf_tf.engines.linear import checks
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.linear.engine import LinearEngine
from cdkf_tf.engines.linear.structure import Matrices, Structure, require_outputs
from cdkf_tf.engines.readings.engine import dynamics_of, require_gaussian, with_readings
from cdkf_tf.inference.objective import one_by_one
from cdkf_tf.likelihood.problem import Problem
from cdkf_tf.models import fitting, statespace
from cdkf_tf.models.base import BaseModel
from cdkf_tf.parameters.declared import Parameters
from cdkf_tf.results.control import discrete
from cdkf_tf.runtime.compilation import Cache
from cdkf_tf.support.arrays import Array, as_choice
from cdkf_tf.support.errors import CdkfWarning, warn

if TYPE_CHECKING:
    import control
    from scipy.optimize import OptimizeResult

_GRADIENTS = ("autodiff", "sensitivity")
_BY_SENSITIVITIES = ('the gradient by "sensitivity"', 'use "autodiff"')


class Model(BaseModel[LinearEngine]):
    """A linear stochastic differential equation, measured with noise at discrete times.

    ::

        dx/dt  = F x + C u + forcing + G w       w white, of intensity w_cov
        y(t_k) = H x + D u + y_offset + v        v ~ N(0, v_cov)
        x(t[0]) ~ N(x0_mean, x0_cov)

    Each matrix is a constant, or a callable of `th` in TensorFlow ops that returns nested lists or
    a tensor. A scalar is a 1×1 matrix, or that multiple of the identity for a covariance.

    In every method, signals are rows and time runs along columns. A method's `th` is a sequence of
    the free parameters, or a dict that overrides some by name. By default it is the declared one.

    Parameters
    ----------
    F, C, G, H : n×n, n×r or None, n×p, m×n
    x0_mean : shape (n,) or (n, 1)
    x0_cov : n×n, "stationary", "diffuse", or a list with one entry for each state
        An entry is one of those two words, or a variance. The three groups are independent.
    w_cov, v_cov : p×p, m×m
    th : sequence or dict, of numbers or Param
        Callables read `th[i]`, or `th.name` and `th["name"]` if this is a dict.
    D, y_offset : m×r and shape (m,), optional
    forcing : shape (n,), optional
        A constant term of the drift. It does not move a stationary start's mean from `x0_mean`.
    delay : one number or shape (r,), optional
        Each input's dead time. A delayed input is 0 before the record begins.
    readings : list of str, optional
        Readings of other kinds, such as `["poisson(exp(y0))"]`. There y0, y1, … stand for
        H x + D u + y_offset + v, so `v_cov` is mostly 0, and u0, u1, … for the inputs.
    solver : {"dopri5", "bdf", "exact"}
        TensorFlow Probability's Dormand–Prince or BDF, or the matrix exponential.
    rtol, atol, max_steps : float, float, int
        The ODE solver's tolerances and step limit, on the short step from which all transitions
        are built.
    """

    def __init__(
        self,
        F: Any,
        C: Any,
        G: Any,
        H: Any,
        x0_mean: Any,
        x0_cov: Any,
        w_cov: Any,
        v_cov: Any,
        th: Any = (),
        *,
        D: Any = None,
        y_offset: Any = None,
        forcing: Any = None,
        delay: Any = None,
        readings: Any = None,
        solver: str = "dopri5",
        rtol: float = 1e-10,
        atol: float = 1e-14,
        max_steps: int = 10_000,
    ) -> None:
        given = Matrices(F, C, G, H, x0_mean, x0_cov, w_cov, v_cov, D, y_offset, delay, forcing)
        structure = Structure(given, Parameters(() if th is None else th))
        engine = LinearEngine(Discretisation(structure, solver, rtol, atol, max_steps))
        super().__init__(with_readings(engine, readings))
        self._last_record = Cache(1)

    @classmethod
    def from_statespace(
        cls,
        sys: "control.StateSpace",
        w_cov: Any,
        v_cov: Any,
        *,
        G: Any = None,
        x0_mean: Any = 0.0,
        x0_cov: Any = "diffuse",
        **options: Any,
    ) -> "Model":
        """Add noise to a continuous-time python-control system.

        By default G is the identity, so `w_cov` is n×n. Other keywords go to `Model`.
        """
        import control

        if not isinstance(sys, control.StateSpace):
            raise TypeError(
                f"sys must be a control.StateSpace, not {type(sys).__name__}: "
                "convert it with control.ss"
            )
        if sys.isdtime(strict=True):
            raise ValueError(
                f"sys is discrete-time (dt = {sys.dt}), but a Model is continuous-time"
            )
        G = np.eye(sys.nstates) if G is None else G
        C, D = (sys.B, sys.D) if sys.ninputs else (None, None)
        model = cls(sys.A, C, G, sys.C, x0_mean, x0_cov, w_cov, v_cov, D=D, **options)
        model._u_names = statespace.chosen(sys.input_labels, "u")
        model._y_names = statespace.chosen(sys.output_labels, "y")
        return model

    def to_statespace(self, th: Any = None, *, pade: int | None = None) -> "control.StateSpace":
        """The system from u to y, without its noise, as python-control's (A, B, C, D).

        It carries the signals' names if the model knows them, as `fit.model` does. A StateSpace
        cannot hold a dead time: `pade` is the order of an approximation, whose states come last.
        Without it a delay is left out, with a warning. python-control cannot hold every system
        without an input, so those get one with no effect.
        """
        matrices = self._matrices(th, "F", "C", "H", "D", "delay")
        return statespace.convert(matrices, self._u_names, self._y_names, self.states, pade)

    def to_discrete(self, dt: float, th: Any = None, *, hold: Any = "zoh") -> discrete.Discrete:
        """The exact equations at samples `dt` apart, with the steady Kalman filter.

        The result has `Phi`, `Gamma`, `Q`, `H`, `D`, `R`, `forcing`, `y_offset`, the gain `K` of
        the update x ← x + K e, and the covariance `P` before it. `hold` is "zoh" or "impulse", or a
        list with one for each input. A delayed input adds states at the end, for its past values.
        """
        require_gaussian(self.engine, None, "to_discrete", "only those have a steady Kalman filter")
        used = ("F", "C", "G", "H", "D", "w_cov", "v_cov", "y_offset", "delay", "forcing")
        return discrete.to_discrete(self._matrices(th, *used), dt, hold)

    def __repr__(self) -> str:
        engine = self.engine
        return self._shown(
            f"<Model with n = {engine.n}, r = {engine.r}, m = {engine.m}, "
            f"solver {dynamics_of(engine).solver.solver!r}: "
            f"{engine.parameters.describe(engine.parameters.values)}>"
        )

    def check(self, th: Any = None) -> checks.Check:
        """Test stability, controllability by the input and by the noise, and observability.

        The result has `stable`, `controllable`, `noise_controllable`, `observable` and `ok`, and
        the modes at fault as `unstable_modes`, `uncontrollable_modes` and so on.
        """
        return checks.check(self._matrices(th, "F", "C", "G", "H"))

    def lik(self, t: Any, u: Any, y: Any, th: Any = None) -> float:
        """The thesis's criterion chi = -ln L. As in the thesis, `y[:, 0]` does not count."""
        values = self.engine.parameters.resolve(th)
        batch = batch_of(self._thesis_record(t, u, y))
        return self.engine.evaluate(batch, values, gradient=False).chi

    def dL(self, t: Any, u: Any, y: Any, th: Any = None, method: str = "autodiff") -> Array:
        """The gradient of `lik`, shape (s,), by "autodiff" or by the "sensitivity" equations."""
        batch, values = batch_of(self._thesis_record(t, u, y)), self.engine.parameters.resolve(th)
        if as_choice(method, "method", _GRADIENTS) == "sensitivity":
            require_gaussian(self.engine, batch, *_BY_SENSITIVITIES)
            likelihood = self.engine.likelihood(batch)
            plan = likelihood.plan(values[None])
            return likelihood.by_sensitivities(values, plan, verify=True).gradient
        return self.engine.evaluate(batch, values, gradient=True).gradient

    def yhat(self, t: Any, u: Any, y: Any, th: Any = None) -> Array:
        """The one-step predictions, m×N. As in the thesis, `y[:, 0]` is not used."""
        batch, values = batch_of(self._thesis_record(t, u, y)), self.engine.parameters.resolve(th)
        return self.engine.filter(batch, values).moments.y_mean

    def mle_fit(
        self,
        th: Any,
        t: Any,
        u: Any,
        y: Any,
        *,
        gradient: str = "autodiff",
        method: Any = "L-BFGS-B",
        bounds: Any = None,
        options: dict[str, Any] | None = None,
        check: bool = True,
    ) -> "OptimizeResult":
        """Minimise `lik` from the start `th`, and return SciPy's result.

        Parameters
        ----------
        gradient : {"autodiff", "sensitivity"}
        method, bounds, options
            For `scipy.optimize.minimize`, which sees each parameter divided by about its starting
            size. By default the bounds are those of the model's Params.
        check : bool
            Whether to warn first of what `check` finds.
        """
        if method in _GRADIENTS:
            raise ValueError(f"method names SciPy's optimiser: pass gradient={method!r}")
        problem = Problem(self.engine, self._thesis_record(t, u, y), th, fitting=True)
        objective = fitting.with_bounds(problem.objective(with_priors=False), bounds)
        if problem.has_priors:
            warn(
                "mle_fit maximises the likelihood alone, and ignores the priors: use fit for the "
                "posterior mode",
                CdkfWarning,
            )
        layout, batch = problem.layout, problem.batch
        if as_choice(gradient, "gradient", _GRADIENTS) == "sensitivity":
            require_gaussian(self.engine, batch, *_BY_SENSITIVITIES)
            likelihood = self.engine.likelihood(batch)
            plan = likelihood.plan(layout.values(layout.start)[None])

            def by_sensitivities(x: Array) -> tuple[float, Array]:
                return likelihood.by_sensitivities(layout.values(x), plan, verify=False)

            objective = replace(objective, function=one_by_one(by_sensitivities))
        objective.require_start()
        if check:
            checks.warn_of_failures(dynamics_of(self.engine).matrices(layout.values(layout.start)))
        return fitting.mle_fit(problem, objective, method or "L-BFGS-B", options)

    def _matrices(self, th: Any, *used: str) -> Matrices:
        """The matrices. Those that are `used` must be the same for all of a fit's records."""
        first, *others = map(self.engine.matrices, self.engine.parameters.variants(th))
        require_outputs(first, used)
        for name in used:
            if any(not np.array_equal(getattr(first, name), getattr(one, name)) for one in others):
                raise ValueError(
                    f"{name} differs between the records that were fitted: give each per-record "
                    "or known parameter one value in th"
                )
        return first

    def _thesis_record(self, t: Any, u: Any, y: Any) -> Record:
        """The data without `y[:, 0]`. The last are remembered, as loops pass the same again."""
        u, y = labels.in_order(u, self._u_names), labels.in_order(y, self._y_names, "y")
        signals = Signals.convert(t, u, y, "zoh")

        def blanked() -> Record:
            rest = replace(signals, y=np.where(np.arange(signals.t.size) > 0, signals.y, np.nan))
            rest.require_observation("y after its first column, which the thesis does not count,")
            return Record(rest.t, rest.function or rest.u, rest.y)

        if signals.function is not None:
            return blanked()
        key = tuple(array.tobytes() for array in (signals.t, signals.u, signals.y))
        return self._last_record.get(key, blanked)

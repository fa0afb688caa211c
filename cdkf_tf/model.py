"""The Model class: a thin face over the modules below it."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import control
import numpy as np
from scipy.optimize import OptimizeResult

from cdkf_tf import checks, likelihood, states, tasks
from cdkf_tf.arrays import Array, Seed, as_choice, as_count, as_generator
from cdkf_tf.batch import Batch
from cdkf_tf.discretisation import Discretisation
from cdkf_tf.errors import CdkfWarning, warn
from cdkf_tf.estimation import fitting, information
from cdkf_tf.estimation.fit import Fit
from cdkf_tf.estimation.objective import GRADIENTS, Objective
from cdkf_tf.kernels.compilation import Cache
from cdkf_tf.parameters import Parameters
from cdkf_tf.record import Record, as_record, as_records, batch_of, signals_of, times_in
from cdkf_tf.signals import Signals
from cdkf_tf.structure import Matrices, Structure

Records = Record | list[Record] | tuple[Record, ...]


class Model:
    """A linear stochastic differential equation, measured with noise at discrete times.

    ::

        dx/dt  = F x + C u + G w                 w white, of intensity w_cov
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
    x0_cov : n×n, "stationary" or "diffuse"
    w_cov, v_cov : p×p, m×m
    th : sequence or dict, of numbers or Param
        Callables read `th[i]`, or `th.name` and `th["name"]` if this is a dict.
    D, y_offset : m×r and shape (m,), optional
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
        solver: str = "dopri5",
        rtol: float = 1e-10,
        atol: float = 1e-14,
        max_steps: int = 10_000,
    ) -> None:
        self._parameters = Parameters(() if th is None else th)
        given = Matrices(F, C, G, H, x0_mean, x0_cov, w_cov, v_cov, D, y_offset)
        self._structure = Structure(given, self._parameters)
        self._core = Discretisation(self._structure, solver, rtol, atol, max_steps)
        self._last_batch = Cache(1)

    @classmethod
    def from_statespace(
        cls,
        sys: control.StateSpace,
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
        return cls(sys.A, C, G, sys.C, x0_mean, x0_cov, w_cov, v_cov, D=D, **options)

    def to_statespace(self, th: Any = None) -> control.StateSpace:
        """The system from u to y, without its noise, as python-control's (A, B, C, D).

        python-control cannot hold every system without an input, so those get one with no effect.
        """
        matrices = self._structure.evaluate(self._parameters.resolve(th))
        if matrices.y_offset.any():
            warn("a StateSpace has no y_offset, so add it to the outputs yourself", CdkfWarning)
        C, D = (M if M.size else np.zeros((len(M), 1)) for M in (matrices.C, matrices.D))
        return control.ss(matrices.F, C, matrices.H, D, dt=0)

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters' names, in the order of gradients and covariances."""
        return self._parameters.free_names

    @property
    def th(self) -> Array:
        """The free parameters' declared values. Fitting does not change them."""
        return self._parameters.values[self._parameters.free]

    def __repr__(self) -> str:
        shape = self._structure
        return (
            f"<Model with n = {shape.n}, r = {shape.r}, m = {shape.m}, "
            f"solver {self._core.solver!r}: {self._parameters.describe(self._parameters.values)}>"
        )

    def check(self, th: Any = None) -> checks.Check:
        """Test stability, controllability by the input and by the noise, and observability."""
        return checks.check(self._structure.evaluate(self._parameters.resolve(th)))

    def sim(
        self, u: Any, t: Any, th: Any = None, seed: Seed = None, *, hold: str = "zoh"
    ) -> states.Simulation:
        """Simulate, and return `(x, y, t, k)` with shapes n×N, m×N, (N,) and k = N - 1.

        `u` is r×N, a function of time, or None. A diffuse model starts exactly at `x0_mean`.
        """
        values, random = self._parameters.resolve(th), as_generator(seed)
        return states.simulate(self._core, self._planned(t, u, hold, np.nan), values, random)

    def lik(self, t: Any, u: Any, y: Any, th: Any = None) -> float:
        """The thesis's criterion chi = -ln L. As in the thesis, `y[:, 0]` does not count."""
        values = self._parameters.resolve(th)
        return likelihood.evaluate(
            self._core, self._thesis_batch(t, u, y), values, gradient=False
        ).chi

    def dL(self, t: Any, u: Any, y: Any, th: Any = None, method: str = "autodiff") -> Array:
        """The gradient of `lik`, shape (s,), by "autodiff" or by the "sensitivity" equations."""
        batch, values = self._thesis_batch(t, u, y), self._parameters.resolve(th)
        if as_choice(method, "method", GRADIENTS) == "sensitivity":
            return likelihood.sensitivities(self._core, batch, values, over="data").gradient
        return likelihood.evaluate(self._core, batch, values, gradient=True).gradient

    def yhat(self, t: Any, u: Any, y: Any, th: Any = None) -> Array:
        """The one-step predictions, m×N. As in the thesis, `y[:, 0]` is not used."""
        values = self._parameters.resolve(th)
        return states.filter_batch(self._core, self._thesis_batch(t, u, y), values).predictions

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
    ) -> OptimizeResult:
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
        if method in GRADIENTS:
            raise ValueError(f"method names SciPy's optimiser: pass gradient={method!r}")
        objective = Objective.declared(
            self._core, self._thesis_batch(t, u, y), self._parameters.resolve(th)
        )
        objective = replace(objective, gradient=as_choice(gradient, "gradient", GRADIENTS))
        objective = fitting.with_bounds(objective, bounds)
        self._before_fit(objective, check)
        return fitting.mle_fit(objective, method or "L-BFGS-B", options)

    def loglik(self, data: Records, th: Any = None) -> float:
        """ln L of a Record, or of a list of independent ones."""
        values = self._parameters.resolve(th)
        return -likelihood.evaluate(self._core, batch_of(data), values, gradient=False).chi

    def loglik_and_grad(self, data: Records, th: Any = None) -> tuple[float, Array]:
        """ln L, and its gradient by the free parameters."""
        values = self._parameters.resolve(th)
        result = likelihood.evaluate(self._core, batch_of(data), values, gradient=True)
        return -result.chi, -result.gradient

    def fit(
        self,
        data: Records,
        th: Any = None,
        starts: int = 1,
        seed: Seed = None,
        executor: Executor | None = None,
        *,
        check: bool = True,
        progress: bool | None = None,
    ) -> Fit:
        """Find the maximum-likelihood estimate, with its uncertainty.

        Parameters
        ----------
        data : Record or list of Record
        th : sequence or dict, optional
            The first start.
        starts : int
            The others are drawn around the first, from `seed`, and run on `executor` if given.
        check : bool
            Whether to warn first of what `check` finds.
        progress : bool, optional
            By default a bar appears after two seconds, in a terminal or a notebook.
        """
        starts, random = as_count(starts, "starts"), as_generator(seed)
        tasks.require_executor(executor)
        search = fitting.Search(self._core, as_records(data), self._parameters.resolve(th))
        if changed := self._parameters.refixed(th):
            warn(
                f"th names every parameter, so it also moves the fixed {', '.join(changed)}: if it "
                "is another fit's params, leave the fixed ones out",
                CdkfWarning,
            )
        self._before_fit(search.objective(), check)
        return fitting.fit(search, starts, random, executor, progress)

    def _before_fit(self, objective: Objective, check: bool) -> None:
        objective.require_start()
        if check:
            checks.warn_of_failures(self._structure.evaluate(objective.values))

    def filter(self, record: Record, th: Any = None) -> states.Filtered:
        """The state at each sample given the samples so far, and the innovations."""
        values = self._parameters.resolve(th)
        return states.filter_batch(self._core, batch_of(as_record(record)), values)

    def smooth(self, record: Record, th: Any = None, t: Any = None) -> states.States:
        """The states and outputs given the whole record, at its samples or at any times `t`."""
        signals, times = signals_of(record), None if t is None else times_in(record, t)
        return states.smooth(self._core, signals, self._parameters.resolve(th), times)

    def forecast(self, record: Record, t: Any, u: Any = None, th: Any = None) -> states.States:
        """The states and outputs at the times `t`, from the record's end on.

        `u` is the input at those times, r×T, or a function of time. An array continues the
        record's input under the record's hold, so a held input keeps its last value until `t[0]`.
        """
        signals, times = signals_of(record), times_in(record, t)
        return states.forecast(self._core, signals, self._parameters.resolve(th), times, u)

    def fisher(self, t: Any, u: Any, th: Any = None, *, hold: str = "zoh") -> Array:
        """The expected Fisher information of all N samples of a planned experiment, s×s."""
        return self.identifiability(t, u, th, hold=hold).information.copy()

    def identifiability(
        self, t: Any, u: Any, th: Any = None, *, hold: str = "zoh"
    ) -> information.Identifiability:
        """What a planned experiment determines, with the Cramér–Rao standard errors."""
        values = self._parameters.resolve(th)
        return information.expected(self._core, self._planned(t, u, hold, 0.0), values)

    def _planned(self, t: Any, u: Any, hold: str, y: float) -> Batch:
        return Batch([Signals.planned(t, u, self._structure.m, hold, y)])

    def _thesis_batch(self, t: Any, u: Any, y: Any) -> Batch:
        """The data without `y[:, 0]`. The last are remembered, as loops pass the same again."""
        signals = Signals.convert(t, u, y, "zoh")

        def blanked() -> Batch:
            rest = replace(signals, y=np.where(np.arange(signals.t.size) > 0, signals.y, np.nan))
            rest.require_observation("y after its first column, which the thesis does not count,")
            return Batch([rest])

        if signals.function is not None:
            return blanked()
        key = tuple(array.tobytes() for array in (signals.t, signals.u, signals.y))
        return self._last_batch.get(key, blanked)


def core_of(model: Model) -> Discretisation:
    """What the modules above this one need of a Model."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model, not {type(model).__name__}")
    return model._core

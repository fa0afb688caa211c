"""NonlinearModel: its arguments, and the methods that only it has."""

import copy
from typing import Any

import numpy as np

from cdkf_tf.engines.nonlinear.course import Method
from cdkf_tf.engines.nonlinear.engine import NonlinearEngine
from cdkf_tf.engines.nonlinear.structure import Structure
from cdkf_tf.engines.nonlinear.tangents import tangents_at
from cdkf_tf.engines.nonlinear.tracer import Given
from cdkf_tf.engines.readings.engine import with_readings
from cdkf_tf.models.base import BaseModel
from cdkf_tf.models.linear import Model
from cdkf_tf.parameters.declared import Parameters
from cdkf_tf.results.states import Simulation
from cdkf_tf.support.arrays import Seed, as_count, as_number, as_real

_MOST_SUBSTEPS = 2**20


class NonlinearModel(BaseModel[NonlinearEngine]):
    """A stochastic differential equation of any form, measured with noise at discrete times.

    ::

        dx     = drift(t, x, u, th) dt + G dw      Itô noise, of intensity w_cov
        y(t_k) = output(t, x, u, th) + v           v ~ N(0, v_cov)
        x(t[0]) ~ N(x0_mean, x0_cov)

    The callables are written in TensorFlow ops, and are traced when the model is built. `x[i]` and
    `u[j]` are scalars, and a callable returns a list or a tensor. They may switch, as with
    `tf.where` or `tf.maximum`: the solver ends a step on each crossing.

    In every method, signals are rows and time runs along columns. A method's `th` is a sequence of
    the free parameters, or a dict that overrides some by name. By default it is the declared one.

    Parameters
    ----------
    drift, output : callables of (t, x, u, th), which return n and m values
    G, v_cov : n×p and m×m
        Constants, callables of `th`, or callables of `(t, x, u, th)`, which the extended filter
        takes at the mean. `G=0` means no process noise.
    x0_mean, x0_cov, w_cov : shape (n,), n×n and p×p
        Constants or callables of `th`. `x0_mean` gives the number of states. A scalar covariance
        is that multiple of the identity.
    th : sequence or dict, of numbers or Param
    solver : {"rk4", "dopri5", "bdf"}
        Runge–Kutta steps whose number is found and checked for each interval, or TensorFlow
        Probability's Dormand–Prince, or its BDF for stiff models.
    filter : {"ekf", "ukf"}
        The extended or the unscented filter. Both are exact if `drift` and `output` are linear in
        x, and `G` and `v_cov` do not depend on it.
    rtol : float
        How close ln L is to its limit for ever shorter steps, relative.
    max_steps : int
        The solver's limit for one interval.
    inputs : int, optional
        The number of inputs. By default it follows from how the callables read `u`.
    nonnegative : sequence of int
        The positions of states that cannot fall below zero.
    delay : one number or shape (r,), optional
        Each input's dead time, as a constant or a callable of `th`. A delayed input is 0 before
        the record begins.
    readings : list of str, optional
        Readings of other kinds, such as `["poisson(y0)"]`. There y0, y1, … stand for
        output + v, so `v_cov` is mostly 0, and u0, u1, … for the inputs.
    """

    def __init__(
        self,
        drift: Any,
        output: Any,
        G: Any,
        x0_mean: Any,
        x0_cov: Any,
        w_cov: Any,
        v_cov: Any,
        th: Any = (),
        *,
        solver: str = "rk4",
        filter: str = "ekf",
        rtol: float = 1e-6,
        max_steps: int = 100_000,
        inputs: int | None = None,
        nonnegative: Any = (),
        delay: Any = None,
        readings: Any = None,
    ) -> None:
        structure = Structure(
            Given(drift, output, G, x0_mean, x0_cov, w_cov, v_cov, delay),
            Parameters(() if th is None else th),
            None if inputs is None else as_count(inputs, "inputs", least=0),
            nonnegative,
        )
        self._method = Method(structure, solver, filter, rtol, max_steps)
        engine = NonlinearEngine(self._method)
        super().__init__(with_readings(engine, readings))

    def __repr__(self) -> str:
        engine, method = self.engine, self._method
        return self._shown(
            f"<NonlinearModel with n = {engine.n}, r = {engine.r}, m = {engine.m}, "
            f"filter {method.filter!r}, solver {method.solver!r}: "
            f"{engine.parameters.describe(engine.parameters.values)}>"
        )

    def sim(
        self,
        u: Any,
        t: Any,
        th: Any = None,
        seed: Seed = None,
        *,
        hold: Any = "zoh",
        y_sd: Any = None,
        substeps: int | None = None,
    ) -> Simulation:
        """Draw a path of the SDE, and return `(x, y, t, k)` as `Model.sim` does.

        The scheme has weak order 1. It is exact if the drift is linear in x and G does not depend
        on x. It takes shorter steps where the model is curved over the distance that the noise
        moves the state. `substeps` instead fixes their number in each interval.
        """
        model = copy.copy(self)
        if substeps is not None:
            if as_count(substeps, "substeps") > _MOST_SUBSTEPS:
                raise ValueError(f"substeps is {substeps}, but must be at most {_MOST_SUBSTEPS}")
            model.engine = self.engine.with_substeps(int(substeps))
        return BaseModel.sim(model, u, t, th, seed, hold=hold, y_sd=y_sd)

    def linearize(self, x: Any, u: Any = None, th: Any = None, *, t: float = 0.0) -> Model:
        """The linear Model of the deviations from the state `x`, the input `u` and their output.

        As in python-control, the drift at the point is left out, so choose an equilibrium if the
        Model is to follow data. By default `u` is zero. The Model has no free parameters.
        """
        engine = self.engine
        x = as_real(x, "x").ravel()
        u = np.zeros(engine.r) if u is None else as_real(u, "u").ravel()
        if x.size != engine.n:
            raise ValueError(f"x has {x.size} entries but the model has {engine.n} states")
        values = engine.parameters.resolve(th)
        tangents = tangents_at(self._method.structure, as_number(t, "t"), x, u, values)
        model = Model(**tangents._asdict())
        if self.equations is not None:
            model._u_names, model._y_names, model._x_names = (
                self._u_names,
                self._y_names,
                self.states,
            )
        return model

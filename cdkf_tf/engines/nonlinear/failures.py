"""Say why a pass over the data stopped short."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from cdkf_tf.engines.nonlinear.course import Course
from cdkf_tf.engines.nonlinear.expression import first_fault
from cdkf_tf.kernels.nonlinear.moments import Filter
from cdkf_tf.kernels.nonlinear.solver import CHATTERS
from cdkf_tf.kernels.nonlinear.sweep import Progress
from cdkf_tf.kernels.nonlinear.system import Event, Interval, Reading, event_of
from cdkf_tf.kernels.readings.outputs import IMPOSSIBLE
from cdkf_tf.kernels.scan import read
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import SolverError, UndefinedLikelihoodError

_MOST_EVALUATIONS = 2000
_GROWN, _EXPLODED = 1e6, 1e30
# Over one interval: the e-foldings that overflow a variance, and those that count as stiff.
_OVERFLOW, _STIFF = 300, 20
_STAY = "keep the state within the domain, with nonnegative= or as in tf.sqrt(tf.maximum(x[0], 0))"
_DOMAIN = f"as where it takes the root or logarithm of a number that is not positive: {_STAY}"
_CHATTER = (
    "the drift chatters along a switch before {}: on each side it drives the state back to the "
    "other, as dry friction does at rest. Write a smooth switch in its place, such as "
    "tf.tanh(v / w) for tf.sign(v), or tf.sigmoid((x - limit) / w) for x > limit, with a small "
    "width w. For a state that is to stop at zero, use nonnegative="
)


class _Path(NamedTuple):
    """Where SciPy's solver got to with the mean alone."""

    share: float
    x: Array
    finished: bool
    met_nan: bool


def require_finished(course: Course, values: Array, progress: Progress) -> None:
    """Raise an UndefinedLikelihoodError that names the cause, if the pass stopped short."""
    if int(progress.failed) >= 0:
        raise deferred(functools.partial(cause, course, values, progress))


def deferred(inquire: Callable[[], UndefinedLikelihoodError]) -> UndefinedLikelihoodError:
    """An error that is inquired into only if it reaches the user."""
    return UndefinedLikelihoodError(_Cause(inquire))


def cause(course: Course, values: Array, progress: Progress) -> UndefinedLikelihoodError:
    """Why a pass stopped short."""
    step = int(progress.failed)
    try:
        with np.errstate(all="ignore"):
            return _Inquiry(course, course.values_at(values, step), step, progress).verdict()
    except UndefinedLikelihoodError as error:
        return error


def infinite_slope(course: Course, values: Array, progress: Progress) -> str:
    """Say which operation stopped a pass with derivatives, as a clause of a message."""
    step = int(progress.failed)
    if step >= 0:
        with np.errstate(all="ignore"):
            found = _Inquiry(course, course.values_at(values, step), step, progress).singular_op()
        if found:
            return found
    return "it overflows, or an operation in the model has no slope somewhere on the state's path"


class _Cause:
    """A message that is worked out when it is read. A search reads none, and so fails fast."""

    def __init__(self, inquire: Callable[[], UndefinedLikelihoodError]) -> None:
        self.error = functools.cache(inquire)

    def __str__(self) -> str:
        return str(self.error())

    def __repr__(self) -> str:
        return repr(str(self))

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Within the block, an error is for the user: it gets its final type and a plain message."""
    try:
        yield
    except UndefinedLikelihoodError as error:
        if isinstance(error.args[0], _Cause):
            raise error.args[0].error() from None
        raise


def ran_out(course: Course, progress: Progress) -> bool:
    """Whether the pass stopped at one of the limits on the solver's steps."""
    return int(progress.steps) < 0 or float(progress.work) > course.control(0.0).budget


class _Inquiry:
    """Looks again, outside the compiled code, at the step that failed."""

    def __init__(self, course: Course, values: Array, step: int, progress: Progress) -> None:
        self._course, self._values, self._progress = course, values, progress
        event = event_of(read(course.steps, step), course.laws.r, course.batch.order, course.pieces)
        self._event: Event = tf.nest.map_structure(np.asarray, event)
        self._filter = Filter(course.laws, "ekf")
        self._constants, self._prior = self._filter.begin(tf.constant(values))
        self._sample = course.batch.describe_step(step)
        self._record = self._sample.partition(" of ")[2]

    def verdict(self) -> UndefinedLikelihoodError:
        """The error to raise."""
        self._course.structure.evaluate(self._values)
        interval = self._event.interval
        x = tf.nest.flatten(self._progress.state)[0].numpy()[:, 0]
        if int(self._progress.steps) == CHATTERS:
            return self._error(_CHATTER.format(self._sample), SolverError)
        if interval.length > 0:
            x = self._after_impulse(x)
            fault = self._fault_at(0.0, x)
            if fault:
                return fault
            path = self._follow(interval, x)
            if np.abs(path.x).max() > (_EXPLODED if path.finished else _GROWN) * (1 + abs(x).max()):
                return self._error(f"the state blows up at {self._when(path.share)}")
            if path.met_nan and not path.finished:
                return self._error(f"drift becomes NaN {self._at(path.share, path.x)}, {_DOMAIN}")
            if ran_out(self._course, self._progress):
                return self._fault_at(path.share, path.x) or self._too_hard(x, path)
            x = path.x
        return self._reading_fault(self._event.reading, x)

    def singular_op(self) -> str | None:
        """The first operation without a finite derivative, at either end of the step."""
        laws, (_, interval, reading) = self._course.laws, self._event
        if op := first_fault(laws.declared, (self._values,)):
            return f"a function of th alone takes {op}, which has no finite slope"
        x = tf.nest.flatten(self._progress.state)[0].numpy()[:, 0]
        places = []
        if interval.length > 0:
            path = self._follow(interval, x := self._after_impulse(x))
            for share, point in ((0.0, x), (path.share, path.x)):
                places.append((("drift", "G"), *self._inputs(share), point))
            x = path.x
        read_u = self._filter.input_at(self._constants, reading)
        for names, t, u, point in [*places, (("output", "v_cov"), reading.time, read_u, x)]:
            for name in filter(laws.written.__contains__, names):
                if op := laws.written[name].fault(t, point, u, self._values):
                    where = f"near {self._sample}, where x = {_listed(point)}"
                    return f"{name} takes {op} {where}, which has no finite slope"
        return None

    def _error(
        self, cause: str, kind: type[UndefinedLikelihoodError] = UndefinedLikelihoodError
    ) -> UndefinedLikelihoodError:
        return self._course.structure.undefined(cause, self._values, kind)

    def _when(self, share: float) -> str:
        time = float(self._event.reading.time - (1 - share) * self._event.interval.length)
        digits = 4 + max(0, int(np.log10(1 + abs(time) / self._event.interval.length)))
        return f"t = {time:.{digits}g}" + (f" of {self._record}" if self._record else "")

    def _at(self, share: float, x: Array) -> str:
        return f"at {self._when(share)}, where x = {_listed(x)}"

    def _compute(self, law: Any, t: Array, x: Array, u: Array) -> Any:
        return self._course.structure.compute(law, t, x[:, None], u, self._values)

    def _inputs(self, share: float) -> tuple[Any, Any]:
        return self._filter.inputs((self._constants, self._event.interval), share, self._prior)

    def _drift(self, share: float, x: Array) -> tuple[Array, Array]:
        t, u = self._inputs(share)
        f, F = self._compute(self._course.laws.drift, t, x, u)
        return f[:, 0], F

    def _after_impulse(self, x: Array) -> Array:
        impulse = self._event.impulse
        if isinstance(impulse, tuple) or not impulse.any():
            return x
        t, u = self._event.interval.at(0.0)
        small = 1e-6
        moved = self._compute(self._course.laws.drift, t, x, u + small * impulse)[0]
        return x + (moved[:, 0] - self._drift(0.0, x)[0]) / small

    def _fault_at(self, share: float, x: Array) -> UndefinedLikelihoodError | None:
        f, F = self._drift(share, x)
        parts = {"drift": f, "the derivative of drift": F}
        t, u = self._inputs(share)
        if self._course.laws.G is not None:
            parts["G"] = self._compute(self._course.laws.G, t, x, u)
        for name, part in parts.items():
            if not np.isfinite(part).all():
                why = self._why(name, t, x, u)
                return self._error(f"{name} is NaN or infinite {self._at(share, x)}, {why}")
        return None

    def _why(self, part: str, t: Any, x: Array, u: Any) -> str:
        op = self._course.laws.written[part.rpartition(" ")[2]].fault(t, x, u, self._values)
        return f"as it takes {op}: {_STAY}" if op else _DOMAIN

    def _follow(self, interval: Interval, x: Array) -> _Path:
        from scipy.integrate import Radau

        met_nan = False

        def rate(share: float, x: Array) -> Array:
            nonlocal met_nan
            f = self._drift(share, x)[0] * interval.length
            met_nan |= bool(np.isnan(f).any())
            return f

        def slope(share: float, x: Array) -> Array:
            return np.nan_to_num(self._drift(share, x)[1] * interval.length, posinf=0, neginf=0)

        size = 1 + np.abs(x).max()
        solver = Radau(rate, 0.0, x, 1.0, rtol=1e-4, atol=1e-9 * size, jac=slope)
        while solver.status == "running" and solver.nfev < _MOST_EVALUATIONS:
            if np.abs(solver.y).max() > _EXPLODED * size:
                break
            try:
                solver.step()
            except ValueError:  # SciPy's linear algebra met a NaN.
                break
        return _Path(solver.t, solver.y, solver.status == "finished", met_nan)

    def _too_hard(self, start: Array, path: _Path) -> UndefinedLikelihoodError:
        method, length = self._course.method, self._event.interval.length
        slopes = self._drift(0.0, start)[1], self._drift(path.share, path.x)[1]
        modes = np.concatenate([np.linalg.eigvals(F) for F in slopes]).real * length
        if modes.max() > _OVERFLOW:
            return self._error(f"the state's variance blows up before {self._sample}")
        limit = f"{method.solver!r} ran out of steps before {self._sample}"
        if -modes.min() > _STIFF and method.solver != "bdf":
            cause = (
                f"the drift is too stiff, with a time constant of {-length / modes.min():.3g} in "
                f'an interval of {length:.3g}, and {limit}: use solver="bdf"'
            )
        else:
            cause = (
                f"the solver {limit} (max_steps={method.max_steps}, rtol={method.rtol:g}). Raise "
                'these, or use solver="bdf" if the drift is stiff'
            )
            if method.filter == "ukf":
                cause += '. The points of filter="ukf" may also have left the drift\'s domain'
        return self._error(cause, SolverError)

    def _reading_fault(self, reading: Reading, x: Array) -> UndefinedLikelihoodError:
        laws = self._course.laws
        arguments = reading.time, x, self._filter.input_at(self._constants, reading)
        where = f" at {self._sample}, where x = {_listed(x)}"
        seen = reading.observed[:, 0] > 0 if laws.readings is None else slice(None)
        names = ("output", "the derivative of output")
        for name, part in zip(names, self._compute(laws.output, *arguments), strict=True):
            if not np.isfinite(part[seen]).all():
                return self._error(
                    f"{name} is NaN or infinite{where}, {self._why(name, *arguments)}"
                )
        if laws.v_cov is not None:
            matrix = self._compute(laws.v_cov, *arguments)
            self._course.structure.require_sound("v_cov", matrix, self._values, where)
        if laws.readings is not None:
            return self._error(IMPOSSIBLE.format(self._sample))
        cause = (
            f"the reading at {self._sample} has a singular or overflowing covariance: an output "
            "needs noise of its own (v_cov or y_sd), or a state that is uncertain"
        )
        if self._course.method.filter == "ukf":
            cause += '. The points of filter="ukf" may also have left the output\'s domain'
        return self._error(cause)


def _listed(x: Array) -> str:
    return "(" + ", ".join(f"{entry:.4g}" for entry in x) + ")"

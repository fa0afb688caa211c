"""The Likelihood of a linear model. Each problem goes the quickest way that gets it right."""

import contextlib
from typing import NamedTuple

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines import cores
from cdkf_tf.engines.linear import diffuse, panel, point, points, precision, sensitivities
from cdkf_tf.engines.linear.anchors import Anchors
from cdkf_tf.engines.linear.discretisation import Discretisation
from cdkf_tf.engines.linear.point import AtPoint
from cdkf_tf.engines.linear.points import AtPoints
from cdkf_tf.engines.protocol import Evaluation, Likelihood, Total
from cdkf_tf.kernels.linear.points import Standing
from cdkf_tf.kernels.system import SAFE_LOSS, Criterion
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import PrecisionWarning, UndefinedLikelihoodError, warn

# The sensitivity equations are in covariance form, and past this loss keep few digits.
_HOPELESS_LOSS = 1e3 * SAFE_LOSS


class Anchoring(NamedTuple):
    """The plan of a linear model: which readings go to fix a diffuse start."""

    anchors: tuple[Anchors, ...] = ()
    """For each row of a point's values. There are none without a diffuse start."""
    lost: int = 0
    """How many directions that the readings usually show are out of sight."""


_NO_ANCHORS = Anchoring()


class LinearLikelihood(Likelihood):
    """See `Likelihood`. The solver keeps its tolerance at every point, so no plan is coarse."""

    is_exact = True

    def __init__(self, discretisation: Discretisation, batch: Batch) -> None:
        n = discretisation.structure.n
        discretisation.admit(batch, n * (n + 1))
        self._discretisation, self._batch = discretisation, batch

    def __call__(
        self, values: Array, plan: Anchoring, *, gradient: bool, strict: bool = False
    ) -> Evaluation:
        shape = values.shape[:2]
        if shape == (1, 1) and (
            one := points.single(self._discretisation, self._batch, values[0, 0], gradient)
        ):
            slopes = one[1] if gradient else np.zeros(one[1].shape)
            return Evaluation(np.array([[one[0].chi]]), slopes[None], np.zeros(shape, int))
        found, _ = self._evaluate(values, plan, gradient)
        slopes = found.gradient if gradient else np.zeros(found.gradient.shape)
        return Evaluation(
            found.fields[:, 0].reshape(shape),
            slopes.reshape(*shape, slopes.shape[1]),
            found.standing.reshape(shape),
        )

    def plan(self, values: Array, current: Anchoring | None = None) -> Anchoring:
        if current is not None:  # Other anchors could change how many readings count.
            return current
        usual = self._usual(len(values))
        if not usual.anchors:
            return usual
        chosen = list(usual.anchors)
        for row in np.flatnonzero(self(values[None], usual, gradient=False).status[0]).tolist():
            arguments = (self._discretisation, self._part(row, len(values)), values[row])
            if diffuse.evaluate(*arguments, False, chosen[row]) is None:
                chosen[row] = diffuse.anchors_at(*arguments)
                self._outcome(values, row, Anchoring(tuple(chosen)), False)
        if all(new is old for new, old in zip(chosen, usual.anchors, strict=True)):
            return usual
        lost = sum(
            max(old.rank - new.rank, 0) for new, old in zip(chosen, usual.anchors, strict=True)
        )
        return Anchoring(tuple(chosen), lost)

    def error(self, values: Array, plan: Anchoring) -> UndefinedLikelihoodError:
        structure = self._discretisation.structure
        for gradient in (False, True):
            status = self(values[None], plan, gradient=gradient).status
            for row in np.flatnonzero(status).tolist():
                try:
                    structure.evaluate(values[row])
                    self._outcome(values, row, plan, gradient)
                except UndefinedLikelihoodError as error:
                    return error
        return structure.undefined("ln L or its gradient is not finite", values[0])

    def verify(self, values: Array, plan: Anchoring) -> None:
        self._check(values, plan, *self._defined(values, plan, False))

    def observations(self, plan: Anchoring) -> int:
        return self._batch.readings - sum(one.rank for one in plan.anchors)

    def verified(self, values: Array, *, gradient: bool) -> Total:
        """One point with its own plan, verified. It mostly takes a single evaluation."""
        if len(values) == 1:
            one = points.single(self._discretisation, self._batch, values[0], gradient)
            if one and not precision.is_doubtful(self._discretisation, one[0]):
                return Total(one[0].chi, one[1])
        plan = self._usual(len(values))
        found, outcomes = self._evaluate(values[None], plan, gradient)
        if found.standing.any():
            plan = self.plan(values)
            found, outcomes = self._defined(values, plan, gradient)
        self._check(values, plan, found, outcomes)
        return Total(float(found.fields[:, 0].sum()), found.gradient)

    def by_sensitivities(self, values: Array, plan: Anchoring, *, verify: bool) -> Total:
        """chi at one row of p values, with the gradient from the thesis's sensitivity equations."""
        found, outcomes = self._defined(values[None], plan, False)
        if verify:
            _warn_if_hopeless(found)
        gradients = [
            sensitivities.sweep(
                self._discretisation, self._batch, at, "data", *plan.anchors
            ).gradient
            for at in (outcomes and outcomes[0].sides) or [values]
        ]
        return Total(float(found.fields[0, 0]), np.mean(gradients, axis=0))

    def warn_if_hopeless(self, values: Array, plan: Anchoring) -> None:
        """Warn if the sensitivity equations cannot be trusted at one row of p values."""
        _warn_if_hopeless(self._defined(values[None], plan, False)[0])

    def _part(self, row: int, rows: int) -> Batch:
        """The records that one of a point's rows of values serves."""
        return self._batch if rows == 1 else self._batch.parts[row]

    def _usual(self, rows: int) -> Anchoring:
        structure = self._discretisation.structure
        if not structure.is_diffuse:
            return _NO_ANCHORS

        def choose() -> Anchoring:
            parts = [self._part(row, rows) for row in range(rows)]
            return Anchoring(
                tuple(diffuse.usual_anchors(self._discretisation, one) for one in parts)
            )

        return self._batch.memo.get((structure, rows), choose)

    def _evaluate(
        self, values: Array, plan: Anchoring, gradient: bool
    ) -> tuple[AtPoints, dict[int, AtPoint]]:
        """The K R problems, all DEFINED or UNDEFINED, and the outcomes of those that went alone."""
        rows = values.shape[1]
        found, outcomes = self._together(values, plan, gradient), {}

        def alone(problem: int) -> None:
            k, row = divmod(problem, rows)
            quick = found.standing[problem] == Standing.UNTRIED
            found.standing[problem] = Standing.UNDEFINED
            with contextlib.suppress(UndefinedLikelihoodError):
                one = outcomes[problem] = self._outcome(values[k], row, plan, gradient, quick=quick)
                found.standing[problem], found.fields[problem] = Standing.DEFINED, one.criterion
                found.gradient[problem] = one.gradient

        if found.standing.any():
            cores.share(alone, np.flatnonzero(found.standing > Standing.UNDEFINED).tolist())
        return found, outcomes

    def _together(self, values: Array, plan: Anchoring, gradient: bool) -> AtPoints:
        """What the kernels of many problems make of them."""
        discretisation, batch = self._discretisation, self._batch
        count, rows, _ = values.shape
        if count and rows == 1:
            return points.evaluate(
                discretisation, batch, values[:, 0], None, gradient, plan.anchors
            )
        found = AtPoints.blank(count * rows, discretisation.structure.parameters.free.size)
        if panel.serves(discretisation, values):
            for k, table in enumerate(values):
                shared = panel.evaluate(discretisation, batch, table, gradient)
                if shared is not None:
                    found.put(slice(k * rows, (k + 1) * rows), shared)
        records, ks = np.nonzero(found.standing.reshape(count, rows).T == Standing.UNTRIED)
        if ks.size:
            rest = points.evaluate(
                discretisation, batch, values[ks, records], records, gradient, plan.anchors
            )
            found.put(ks * rows + records, rest)
        return found

    def _outcome(
        self, values: Array, row: int, plan: Anchoring, gradient: bool, *, quick: bool = True
    ) -> AtPoint:
        """One row of a point on its own. It raises the cause if there is no likelihood."""
        arguments = (self._discretisation, self._part(row, len(values)), values[row], gradient)
        if not plan.anchors:
            return point.evaluate(*arguments, quick=quick)
        result = diffuse.evaluate(*arguments, plan.anchors[row])
        if result is None:
            raise self._discretisation.structure.undefined(
                "the readings show another number of the diffuse states than at the start, as when "
                "a mode dies out within one interval: give that state a variance or a stationary "
                "start",
                values[row],
            )
        return result

    def _defined(
        self, values: Array, plan: Anchoring, gradient: bool
    ) -> tuple[AtPoints, dict[int, AtPoint]]:
        found, outcomes = self._evaluate(values[None], plan, gradient)
        if found.standing.any():
            raise self.error(values, plan)
        return found, outcomes

    def _check(
        self, values: Array, plan: Anchoring, found: AtPoints, outcomes: dict[int, AtPoint]
    ) -> None:
        """Warn if what was found at one point cannot be trusted."""
        discretisation = self._discretisation
        if plan.lost:
            warn(
                "at these values the readings do not show a diffuse state that they show near the "
                "declared ones, so more of them count and ln L cannot be compared with its value "
                "there: give that state a variance or a stationary start",
                PrecisionWarning,
            )
        doubtful = precision.is_doubtful(discretisation, Criterion(*found.fields.T))
        for row in doubtful.nonzero()[0].tolist():
            together = AtPoint(Criterion(*found.fields[row]), found.gradient[row], "square root")
            result, at = outcomes.get(row, together), values.copy()
            if result.sides:
                at[row] = result.sides[0]
                result = self._outcome(at, row, plan, False)
            steps = discretisation.arrange(self._part(row, len(values)), at[row])
            data = point.data_for(steps, plan.anchors[row] if plan.anchors else None, "square root")
            precision.verify(discretisation, steps, at[row], result, data)


def _warn_if_hopeless(found: AtPoints) -> None:
    if Criterion(*found.fields[0]).loss > _HOPELESS_LOSS:
        warn(
            "the problem is ill-conditioned, and the sensitivity equations may have lost most of "
            'their digits: use x0_cov="diffuse" for a vague start, or the default gradient',
            PrecisionWarning,
        )

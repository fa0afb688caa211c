"""-ln L, less any priors' log density, as a function of the free parameters at many points."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from cdkf_tf.engines import planning
from cdkf_tf.engines.protocol import Likelihood, Plan
from cdkf_tf.inference.objective import Objective
from cdkf_tf.parameters.layout import Layout
from cdkf_tf.parameters.priors import Priors
from cdkf_tf.support.arrays import Array
from cdkf_tf.support.errors import UndefinedLikelihoodError

# So many of the records' values are laid out at a time, which is 32 MB.
_MOST_VALUES = 2**22
# Far from an optimum a step changes chi by a good part of it, so two digits of it show the way.
_ROUGH = 1e-2


@dataclass(frozen=True, eq=False)
class Chi:
    """A pure function, whose plan is made for the point `planned_for` when it is first needed."""

    layout: Layout
    likelihood: Likelihood
    planned_for: Array
    priors: Priors | None = None
    earlier_plan: Plan = None

    @functools.cached_property
    def plan(self) -> Plan:
        """The engine's numerical choices."""
        return self.likelihood.plan(self._values(self.planned_for), self.earlier_plan)

    def _values(self, x: Array) -> Array:
        return self.layout.stacked(x[None])[0]

    def __call__(
        self, points: Array, *, gradient: bool = True, strict: bool = False, by_group: bool = False
    ) -> tuple[Array, Array]:
        """The values, infinite where undefined, and the gradients. See `Objective`."""
        layout = self.layout
        most = max(_MOST_VALUES // layout.size, 1)
        if len(points) > most:
            chunks = (points[first : first + most] for first in range(0, len(points), most))
            parts = [
                self(one, gradient=gradient, strict=strict, by_group=by_group) for one in chunks
            ]
            return np.concatenate([one[0] for one in parts]), np.vstack([one[1] for one in parts])
        values = layout.stacked(points)
        found = planning.evaluate(
            self.likelihood, values, self.plan, gradient=gradient, strict=strict
        )
        chi, slopes = np.where(found.status, np.inf, found.chi), layout.gradients(found.gradient)
        if not by_group:
            chi = chi.sum(1)
        if self.priors is not None:
            terms, pulls = self.priors.terms(points)
            terms = np.where(np.isfinite(terms + pulls), terms, -np.inf)
            own = np.flatnonzero(layout.groups >= 0)
            shares = terms[:, own].reshape(len(points), -1, chi.shape[-1]) if by_group else terms
            chi, slopes = chi - shares.sum(1), slopes - pulls
        return chi, np.where(np.isfinite(slopes), slopes, 0)

    def exact(self, points: Array) -> Array:
        """The values alone, within the model's tolerance."""
        return self(points, gradient=False, strict=True)[0]

    def _by(self, likelihood: Likelihood, plan: Plan) -> "Chi":
        other = replace(self, likelihood=likelihood)
        vars(other)["plan"] = plan
        return other

    def _thrifty(self) -> "Chi":
        return self._by(self.likelihood.thrifty(self.plan), self.plan)

    @functools.cached_property
    def _rough(self) -> "Chi | None":
        plan = self.likelihood.rough(self.plan)
        if plan is None:
            return None
        other, here = self._by(self.likelihood, plan), self.planned_for[None]
        exact, rough = (one(here, gradient=False)[0][0] for one in (self, other))
        return other if abs(rough - exact) <= _ROUGH * abs(exact) else None

    def _roughly(self, points: Array) -> tuple[Array, Array]:
        return (self._rough or self)(points)

    def error(self, x: Array) -> UndefinedLikelihoodError:
        """Why the function is undefined at x."""
        try:
            if self.priors is not None:
                self.priors.log_density(x)
            return self.likelihood.error(self._values(x), self.plan)
        except UndefinedLikelihoodError as error:
            return error

    def objective(self, readings: int) -> Objective:
        """The same for `inference`, with its start where the plan is made."""
        layout, grouped = self.layout, len(self.layout.labels) > 1

        def replanned(x: Array) -> Objective | None:
            other = replace(self, planned_for=x, earlier_plan=self.plan)
            return None if other.plan is self.plan else other.objective(readings)

        def pilot() -> Objective | None:
            found = None if grouped else self.likelihood.pilot()
            if found is None:
                return None
            likelihood, share = found
            return Chi(layout, likelihood, self.planned_for, self.priors).objective(
                round(share * readings)
            )

        easier = self.likelihood.relaxations(self._values(self.planned_for))
        return Objective(
            self,
            layout.names,
            self.planned_for,
            layout.lower,
            layout.upper,
            groups=layout.groups if grouped else None,
            by_group=functools.partial(self, by_group=True) if grouped else None,
            replanned=replanned,
            exact=None if self.likelihood.is_exact else self.exact,
            relaxations=[
                Chi(layout, one, self.planned_for, self.priors)._roughly for one in easier
            ],
            thrifty=self._thrifty,
            rough=lambda: self._rough,
            pilot=pilot,
            readings=readings,
            error=self.error,
        )

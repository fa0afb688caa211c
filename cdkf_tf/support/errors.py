"""The package's exceptions and warnings."""

import contextlib
import re
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

_muted: ContextVar[bool] = ContextVar("muted", default=False)


class UndefinedLikelihoodError(ValueError):
    """The model makes no sense at these parameters. An optimiser steps back from such a point."""


class SolverError(UndefinedLikelihoodError):
    """The ODE solver ran out of steps."""


class CdkfWarning(UserWarning):
    """The base of every warning that the package gives."""


class ModelCheckWarning(CdkfWarning):
    """Something about the model, such as a growing mode, endangers a fit."""


class FitWarning(CdkfWarning):
    """A fit or a posterior cannot be trusted as it stands."""


class IdentifiabilityWarning(FitWarning):
    """The experiment does not determine some parameters."""


class DesignWarning(CdkfWarning):
    """No input can tell more about some parameters."""


class PrecisionWarning(CdkfWarning):
    """Rounding may have spoilt a result."""


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """Drop the package's warnings in this thread alone, which `warnings` cannot do."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def warn(message: str, category: type[CdkfWarning]) -> None:
    """Warn at the first line of the call stack that is outside the package.

    One call into the package gives one warning for each cause, however many of its starts, records
    or draws meet that cause.
    """
    if _muted.get():
        return
    stack = [frame for frame, _ in traceback.walk_stack(sys._getframe())]
    ours = [frame.f_globals.get("__name__", "").startswith("cdkf_tf.") for frame in stack]
    outermost = stack[len(ours) - 1 - ours[::-1].index(True)]
    # Python keeps such a registry in a module's globals. In a frame's locals it ends with the call.
    said = outermost.f_locals.setdefault("__cdkf_tf_warnings__", set())
    # A warning of lost digits gives figures, which differ from point to point.
    cause = re.sub(r"-?\d[\d.e+-]*", "", message) if category is PrecisionWarning else message
    if cause not in said:
        warnings.warn(message, category, stacklevel=1 + [*ours, False].index(False))
        said.add(cause)

"""The package's exceptions and warnings."""

import sys
import warnings
from types import FrameType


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


def warn(message: str, category: type[CdkfWarning]) -> None:
    """Warn at the first line of the call stack that is outside the package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("cdkf_tf."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

"""What a planned experiment determines."""

from dataclasses import dataclass

import numpy as np

from cdkf_tf.results.information import Analysis
from cdkf_tf.results.tables import Report, Reported, report
from cdkf_tf.support.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Identifiability(Reported):
    """Which of the s free parameters an experiment determines, near their given values.

    Attributes
    ----------
    names : tuple of str
    information : array, shape (s, s)
    rank : int
        How many combinations of the parameters are determined.
    undetermined : tuple of str
        The parameters that are not determined on their own.
    directions : array, shape (s - rank, s)
        Changes of the parameters that the experiment cannot see.
    stderr : dict
        The Cramér–Rao standard errors by name, infinite for undetermined parameters.
    """

    names: tuple[str, ...]
    information: Array
    rank: int
    undetermined: tuple[str, ...]
    directions: Array
    stderr: dict[str, float]
    _analysis: Analysis

    @classmethod
    def of(cls, analysis: Analysis) -> "Identifiability":
        """The public face of an analysis."""
        return cls(
            analysis.names,
            analysis.information,
            analysis.rank,
            analysis.undetermined,
            analysis.directions,
            analysis.stderr,
            analysis,
        )

    @property
    def ok(self) -> bool:
        """Every parameter is determined."""
        return self._analysis.ok

    def summary(self) -> Report:
        """The verdict as text, which a notebook shows as a table."""
        rows = [
            (name, f"{value:.6g}", "undetermined" if np.isinf(error) else f"{error:.3g}")
            for (name, error), value in zip(self.stderr.items(), self._analysis.values, strict=True)
        ]
        header = ("parameter", "value", "Cramér–Rao std. error")
        return report([self._analysis.verdict(), [header, *rows]])

"""What a user should know of a linear model on some data, and which of it endangers a fit."""

import numpy as np

from cdkf_tf.data.batch import Batch
from cdkf_tf.engines.linear import checks
from cdkf_tf.engines.linear.structure import Matrices, Structure, describe_modes, unstable
from cdkf_tf.engines.protocol import Remark
from cdkf_tf.support.arrays import Array

# A mode counts as growing if it gains this many e-foldings over a record.
_GROWTH = 1.0
# The bias of a flat prior is about 0.4 √(records / samples in each) standard errors.
_FEWEST_BIASED_RECORDS = 5
_CLEARLY_OBSERVABLE = 1e-6


def find(structure: Structure, batch: Batch, values: Array, *, dangers_only: bool) -> list[Remark]:
    """The dangers, and unless `dangers_only` also each of the four checks that fails."""
    matrices = structure.evaluate(values)
    found = (
        growth(matrices, batch),
        _hidden(structure, matrices),
        _flat_prior(structure, batch),
        _jumps(structure, matrices, batch),
    )
    dangers = [text for text in found if text]
    remarks = [Remark(text, True) for text in dangers]
    for text in [] if dangers_only or _clearly_sound(matrices) else checks.failures(matrices):
        subject = text.partition(":")[0]
        if not any(danger.startswith(subject) for danger in dangers):
            remarks.append(Remark(text, False))
    return [remark._replace(text=structure.reword(remark.text)) for remark in remarks]


def growth(matrices: Matrices, batch: Batch) -> str | None:
    modes = np.linalg.eigvals(matrices.F)
    longest = (batch.t[batch.starts + batch.sizes - 1] - batch.t[batch.starts]).max()
    growing = modes[(modes.real * longest > _GROWTH) & (modes.real > 1e-7 * np.abs(modes).max())]
    if not growing.size:
        return None
    return (
        f"F is not stable: the mode {describe_modes(growing)} grows, so check the signs in F and "
        "in the starting values"
    )


def _hidden(structure: Structure, matrices: Matrices) -> str | None:
    """A mode that the outputs miss matters only if a fit is meant to learn about the modes."""
    if not structure.varies("F") or _clearly_observable(matrices.F, matrices.H):
        return None
    modes = checks.check(matrices).unobservable_modes
    if not modes:
        return None
    return (
        f"(F, H) is not observable: the outputs miss the mode {describe_modes(modes)}, so the data "
        "say nothing of what acts on that mode alone"
    )


def _clearly_sound(matrices: Matrices) -> bool:
    """Whether all four checks would pass. Importing python-control takes longer than most fits."""
    F, reached = matrices.F, [part for part in (matrices.C, matrices.G) if part.size]
    if len(unstable(np.linalg.eigvals(F))) or not _clearly_observable(F, matrices.H):
        return False
    return all(_clearly_observable(F.T, part.T) for part in reached)


def _clearly_observable(F: Array, H: Array) -> bool:
    """A quick test that spares most fits the full checks."""
    F = F / (np.abs(F).max() or 1)
    rows, bounds = [H], [np.abs(H)]
    for _ in range(len(F) - 1):
        rows.append(rows[-1] @ F)
        bounds.append(bounds[-1] @ np.abs(F))
    matrix, _ = checks.levelled(np.vstack(rows).T, np.vstack(bounds).T)
    return bool(np.linalg.svd(matrix, compute_uv=False)[-1] > _CLEARLY_OBSERVABLE)


def _flat_prior(structure: Structure, batch: Batch) -> str | None:
    records = len(batch.records)
    samples = np.count_nonzero(~np.isnan(batch.y).all(0)) / records
    if not structure.is_diffuse or records < max(_FEWEST_BIASED_RECORDS, samples):
        return None
    if not structure.varies("F", structure.diffuse) and not structure.varies(
        "H", structure.diffuse
    ):
        return None
    return (
        f"A diffuse start on {records} records of about {samples:.0f} samples biases the estimate, "
        'and more records do not mend that: use x0_cov="stationary", or estimate the mean and the '
        "covariance of the start"
    )


def _jumps(structure: Structure, matrices: Matrices, batch: Batch) -> str | None:
    """A step or an impulse that shows at once makes ln L jump as its arrival passes a sample."""
    if not structure.is_delayed:
        return None
    estimated = (structure.generic.delay != structure.declared.delay)[:, 0]
    held, impulse = (
        np.any([record.held(kind) & (record.function is None) for record in batch.records], axis=0)
        for kind in ("zoh", "impulse")
    )
    sudden = (held & matrices.D.any(0)) | (impulse & (matrices.H @ matrices.C).any(0))
    if not (estimated & sudden).any():
        return None
    return (
        "A delayed input acts on an output at once, so ln L jumps whenever its arrival passes a "
        "sample, and the search cannot see past a jump: try several starts for the delay"
    )

"""Which pulses of an input function are seen."""

import numpy as np
import pytest

from cdkf_tf.data import input_function

# As the manual lists them, in per cent of an interval.
HALF = np.array([0, 0.96, 4.69, 8.43, 15.32, 22.22, 31.23, 40.25])
PROBES = np.concatenate([HALF, [50], 100 - HALF[::-1]]) / 100


@pytest.mark.parametrize(("width", "lost"), [(0.01, 0.85), (0.02, 0.71), (0.05, 0.35), (0.098, 0)])
def test_a_pulse_is_whole_if_it_covers_a_probe_and_else_unseen(width, lost):
    starts = np.linspace(0.0002, 0.9998 - width, 300)

    def pulses(t):
        interval = np.minimum(np.asarray(t).astype(int), starts.size - 1)
        return 1.0 * (np.abs(np.asarray(t) - interval - starts[interval] - width / 2) < width / 2)

    pieces = input_function.split(pulses, np.arange(starts.size + 1.0))
    means = pieces.coefficients[:, :, 0] @ (1 / np.arange(1, input_function.ORDER + 2))
    areas = np.bincount(pieces.interval, pieces.share * means)
    distance = np.abs(PROBES - starts[:, None] - width / 2).min(axis=1) - width / 2
    clear = np.abs(distance) > 1e-4  # The listed probes are rounded.
    assert areas[clear] == pytest.approx(width * (distance[clear] < 0), abs=1e-9)
    assert np.mean(areas == 0) == pytest.approx(lost, abs=0.015)

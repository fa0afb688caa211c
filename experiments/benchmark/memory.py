"""How a process grows as it meets 50 shapes of model: `python -m experiments.benchmark.memory`.

Run it twice with CDKF_TF_CACHE naming a new folder, to see it compile and then load.
"""

import gc
import itertools

from experiments.benchmark.problems import Shape, simulate
from experiments.benchmark.tools import with_cdkf_tf
from experiments.benchmark.worker import peak_bytes
from experiments.common import report

SHAPES = [Shape(n, m, 100) for m, n in itertools.product(range(1, 11), range(1, 6))]
SHOWN = (1, 10, 20, 30, 40, 50)
FURTHER_MODELS = 200


def use(shape: Shape, seed: int = 0) -> None:
    """Build a model, take one gradient, and drop the model."""
    problem = simulate(shape, seed)
    with_cdkf_tf.prepare(problem, with_cdkf_tf.SETUPS[0])(problem.th)
    gc.collect()


def main() -> None:
    """Print the peak memory along the way, and after more models of the first shape."""
    rows = []
    for count, shape in enumerate(SHAPES, 1):
        use(shape)
        print(f"shape {count}: {peak_bytes() / 1e6:.0f} MB", flush=True)
        if count in SHOWN:
            rows.append([f"shape {count}", round(peak_bytes() / 1e6)])
    for seed in range(FURTHER_MODELS):
        use(SHAPES[0], seed)
    rows.append([f"{FURTHER_MODELS} more models of a known shape", round(peak_bytes() / 1e6)])
    report("benchmark_memory", "Memory over many models", ["after", "peak, MB"], rows)


if __name__ == "__main__":
    main()

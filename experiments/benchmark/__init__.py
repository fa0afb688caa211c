"""cdkf_tf timed beside other tools: `python -m experiments.benchmark`."""

import os

# At these sizes BLAS threads only slow the peers down, and on a busy machine many times over.
# This acts only before NumPy is imported, so run the scripts in processes of their own.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

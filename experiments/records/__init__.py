"""Real records beside their known answers: `python -m experiments.records`. One module a job."""

import cdkf_tf  # noqa: F401  (it quiets TensorFlow's start, so it must come before that)

"""cdkf_tf timed beside statsmodels, dynamax and cd-dynamax: `python -m experiments.benchmark`."""

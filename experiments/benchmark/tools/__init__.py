"""One module a tool, with those that it can offer of the functions that `worker` calls.

`prepare`, `prepare_nonlinear` and `prepare_walk` return an `Objective`. The others are
`building_fitter`, `circuit_fitter`, `tracker` and `sample_posterior`.

`SETUPS` lists the setups to try, and `PACKAGES` the versions to report. A module imports only its
own tool, NumPy and SciPy, because the tools' environments differ.
"""

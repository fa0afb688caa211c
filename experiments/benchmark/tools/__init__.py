"""One module a tool, with `prepare(problem, setup)`, which returns an `Objective`.

Those that can also have `building_fitter`, `prepare_nonlinear` or `sample_posterior`.

`SETUPS` lists the setups to try, and `PACKAGES` the versions to report. A module imports only its
own tool, NumPy and SciPy, because the tools' environments differ.
"""

"""Fits with random effects, once compiled, and R's nlme beside one where it is installed."""

import shutil
import subprocess
from typing import Any

from experiments import populations as simulated
from experiments.benchmark.grey_boxes import Measured
from experiments.benchmark.timing import timed
from experiments.benchmark.tools.with_cdkf_tf import grey_box
from experiments.records import populations as real

Result = dict[str, Any]

_TURNS, _GRADIENTS = 5, 200
# The same model and start. R holds the same data, and SSfol is the model's closed form.
_NLME = f"""
library(nlme)
fit <- function() nlme(conc ~ SSfol(Dose, Time, lKe, lKa, lCl), Theoph, lKe + lKa + lCl ~ 1,
                       pdDiag(lKa + lCl ~ 1), start = c(-1.6, -0.3, -2.4))
stopifnot(abs(fixef(fit()) - c(-2.455, 0.466, -3.227)) < 0.01)
cat(replicate({_TURNS}, system.time(fit())[["elapsed"]]))
"""


def _beside_gradients(build: Any, loglik: float, data: Measured) -> Result:
    """The fit and TiTeTh's gradients in turns. Each fit has new records, so it reuses no plan."""
    (house, record), model = grey_box(data), build()[0]
    result: Result = {"times": [], "without": []}
    house.loglik_and_grad(record), model.fit(build()[1])
    for _ in range(_TURNS):
        seconds, fit = timed(model.fit, build()[1])
        if not fit.success or abs(fit.loglik - loglik) > 0.01:
            raise ArithmeticError(f"the fit ended at ln L = {fit.loglik:.4f}, not at {loglik}")
        result["times"].append(seconds)
        result["without"] += [timed(house.loglik_and_grad, record)[0] for _ in range(_GRADIENTS)]
    return result


def _nlme() -> Result:
    if shutil.which("Rscript") is None:
        return {}
    run = subprocess.run(["Rscript", "-"], input=_NLME, capture_output=True, text=True, check=False)
    if run.returncode and "no package called" not in run.stderr:
        raise ArithmeticError(f"nlme failed: {run.stderr}")
    return {} if run.returncode else {"nlme": [float(word) for word in run.stdout.split()]}


def theophylline(data: Measured) -> Result:
    """Twelve people, with eleven readings each."""
    return _beside_gradients(real.theophylline, -177.7399, data) | _nlme()


def phenobarbital(data: Measured) -> Result:
    """59 infants, with many doses and few readings."""
    return _beside_gradients(real.phenobarbital, -435.387, data)


def subjects(_: None) -> Result:
    """A fit to 10,000 simulated subjects and to 1,000, from a start a factor of two off."""
    from experiments.benchmark.worker import peak_bytes

    case = simulated.DRUG
    model = case.model()
    records = simulated.population(model, case.t, 10_000, 0)
    # With the effects set, a likelihood compiles the same kernel and costs little.
    typical = {"eta1": 0, "eta2": 0}
    start = {name: 2 * x if name[0] == "s" else x + 0.7 for name, x in case.truth.items()}
    result: Result = {}
    for name, some in (("without", records[:1000]), ("times", records)):
        model.loglik(some, typical)
        seconds, fit = timed(model.fit, some, start)
        if not fit.success:
            raise ArithmeticError(f"the fit of {len(some)} subjects did not converge")
        result[name] = [seconds]
    return result | {"memory": peak_bytes()}

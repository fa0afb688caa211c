"""The posterior of the lynx and the hare, beside posteriordb's reference (BSD 3-Clause)."""

import numpy as np
from scipy import stats

from experiments.common import report, save
from experiments.records import lynx_hare

# The parameters' lower bounds cut these at zero.
PRIORS = {
    **dict.fromkeys(("alpha", "gamma"), stats.norm(1, 0.5)),
    **dict.fromkeys(("beta", "delta"), stats.norm(0.05, 0.05)),
    **dict.fromkeys(("hare0", "lynx0"), stats.lognorm(1, scale=10)),
    **dict.fromkeys(("sd_hare", "sd_lynx"), stats.lognorm(1, scale=np.exp(-1))),
}
# The mode from an independent fit in NumPy, and posteriordb's mean and sd.
REFERENCE = {
    "alpha": (0.54169, 0.54686, 0.06306),
    "beta": (0.02725, 0.027747, 0.004155),
    "gamma": (0.79688, 0.80010, 0.08937),
    "delta": (0.02384, 0.024086, 0.003528),
    "hare0": (34.135, 34.035, 2.917),
    "lynx0": (5.8450, 5.9359, 0.5306),
    "sd_hare": (0.21599, 0.24806, 0.04326),
    "sd_lynx": (0.21781, 0.25102, 0.04359),
}


def main() -> None:
    """Find the mode and sample the posterior, both from the rough start."""
    model, record = lynx_hare.model(PRIORS), lynx_hare.record()
    fit, post = model.fit(record), model.posterior(record, seed=0)
    print(f"\n{post}")
    rows = []
    for name, (mode, mean, sd) in REFERENCE.items():
        shift, ratio = (post.mean[name] - mean) / sd, post.sd[name] / sd
        ours = (f"{value:.5g}" for value in (fit.params[name], post.mean[name]))
        rows.append((name, mode, *ours, mean, f"{shift:+.3f}", f"{ratio:.3f}"))
    header = [
        "",
        "mode, NumPy",
        "our mode",
        "our mean",
        "posteriordb",
        "off by, in sds",
        "sd ratio",
    ]
    report("lynx_hare_posterior", "The posterior of the lynx and the hare", header, rows)
    save(post.plot(), "lynx_hare_posterior")

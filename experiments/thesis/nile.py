"""The Nile's yearly flow as a random walk seen through noise, by the thesis's `mle_fit`."""

from matplotlib import pyplot
from scipy.optimize import OptimizeResult
from statsmodels.datasets import nile

from cdkf_tf import Model
from experiments.common import report, save


def fit() -> tuple[Model, OptimizeResult]:
    """Start from the first value, as uncertain as any measurement. That equals a diffuse start."""
    data = nile.load_pandas().data
    model = Model(
        F=0,
        C=None,
        G=1,
        H=1,
        x0_mean=data.volume[0],
        x0_cov=lambda th: th[1],
        w_cov=lambda th: th[0],
        v_cov=lambda th: th[1],
        th=[1000, 10000],
    )
    return model, model.mle_fit([1000, 10000], data.year, None, data.volume, check=False)


def main() -> None:
    """Print the estimates beside Durbin and Koopman's, and plot the predictions."""
    data, (model, result) = nile.load_pandas().data, fit()
    rows = [
        ("Q", 1469.1, result.x[0]),
        ("R", 15099, result.x[1]),
        ("ln L", "-632.5456", f"{-result.fun:.4f}"),
    ]
    report("thesis_nile", "The Nile, from (1000, 10000)", ["", "Durbin and Koopman", "ours"], rows)
    figure, ax = pyplot.subplots(figsize=(8, 3.5), layout="constrained")
    ax.plot(data.year, data.volume, "k.", label="data")
    ax.plot(data.year, model.yhat(data.year, None, data.volume, result.x)[0], label="prediction")
    ax.set(xlabel="year", ylabel="flow (10⁸ m³)", title="The Nile at Aswan")
    ax.legend()
    save(figure, "thesis_nile")

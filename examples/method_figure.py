"""Draw the figure of docs/method.md: four stages of one study with two failure modes.

    python examples/method_figure.py docs/images/steps.png

Needs `pip install ".[plot]"`.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

import torchrel as tr

# The numbers of runs after which the study is drawn. The last panel shows its end.
STAGES = (10, 14, 18)
BAND, FAILURE = "#f2c46d", "#f6dcd8"
X1, X2 = np.meshgrid(*2 * [np.linspace(-5.5, 5.5, 200)])


def g(x1, x2):
    return np.minimum(3 - x1 + 0.6 * np.sin(1.2 * x2), 5 * (3.2 + 0.6 * x1 + 0.8 * x2))


def stages() -> list[tr.Result]:
    """Run the study point by point, and keep its result at each stage and at the end."""
    study, results = tr.Study(tr.Inputs.standard_normal(2), seed=0), []
    while not study.done:
        X = study.ask()
        study.tell(X, g(*X.numpy().T))
        if len(study.data[0]) in STAGES:
            results.append(study.result())
    return [*results, study.result()]


def draw(ax, result: tr.Result, earlier_runs: int) -> None:
    """Draw the predicted and the true limit state, with the newest runs highlighted."""
    prediction = result.predict({"x1": X1.ravel(), "x2": X2.ravel()})
    chance = prediction.probability.numpy().reshape(X1.shape)
    ax.contourf(X1, X2, chance, [0.025, 0.975, 2], colors=[BAND, FAILURE])
    ax.contour(X1, X2, prediction.value.numpy().reshape(X1.shape), [0], colors="black")
    ax.contour(X1, X2, g(X1, X2), [0], colors="tab:red", linestyles="dashed")
    ax.plot(*result.X[:earlier_runs].T, "o", color="grey", markersize=4)
    ax.plot(*result.X[earlier_runs:].T, "o", color="tab:blue", markeredgecolor="white")
    low, high = result.interval
    ax.set(title=f"{result.n_calls} runs: Pf from {low:.3g} to {high:.3g}", aspect="equal")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", nargs="?", default="steps.png")
    path = parser.parse_args().path

    results = stages()
    print(results[-1])

    figure, axes = plt.subplots(2, 2, figsize=(7.6, 8.2), layout="constrained")
    for ax, result, earlier_runs in zip(axes.flat, results, (0, *STAGES), strict=True):
        draw(ax, result, earlier_runs)
        ax.set(xlabel="u₁", ylabel="u₂")
        ax.label_outer()
    legend = [
        Line2D([], [], color="black", label="Predicted limit state"),
        Line2D([], [], color="tab:red", linestyle="dashed", label="True limit state"),
        Patch(color=BAND, label="Sign uncertain (95 % band)"),
        Patch(color=FAILURE, label="Predicted to fail"),
        Line2D([], [], marker="o", linestyle="", color="tab:blue", label="New runs"),
        Line2D([], [], marker="o", linestyle="", color="grey", markersize=4, label="Earlier runs"),
    ]
    figure.legend(handles=legend, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)
    plt.close(figure)


if __name__ == "__main__":
    main()

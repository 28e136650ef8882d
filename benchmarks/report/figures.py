"""The paper's Figures 1 to 3, from our runs."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import torchrel as tr
from benchmarks.paper.batches import DRAWN_SIZE, RULES, SIZES
from benchmarks.paper.rastrigin import INITIAL_DESIGN, PROBLEM
from benchmarks.report.paper import PAPER_BATCHES
from benchmarks.report.text import count, mean_of, select
from benchmarks.store import Record
from torchrel.models.adapters.posteriors import posterior_of

_EXTENT = 4.5
_STAGES = (0.1, 0.3, 0.6, 1.0)
_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#d0d0d0"


def limit_states(run: Record) -> Figure:
    points = torch.tensor(run["points"], dtype=torch.float64, device="cpu")
    axis = torch.linspace(-_EXTENT, _EXTENT, 240, dtype=torch.float64, device="cpu")
    grid = torch.cartesian_prod(axis, axis)
    truth = PROBLEM.g(grid).view(len(axis), -1).T
    figure = Figure(figsize=(8, 8.6), layout="constrained")
    for axes, stage in zip(
        figure.subplots(2, 2, sharex=True, sharey=True).flat, _STAGES, strict=True
    ):
        x = points[: INITIAL_DESIGN + DRAWN_SIZE * max(round(stage * run["rounds"]), 1)]
        # A study fits the Kriging within the paper's bounds on the length scales.
        study = tr.Study(PROBLEM.inputs, method=tr.paper_method("u"), seed=run["seed"])
        study.tell(x, PROBLEM.g(x))
        mean = posterior_of(study.result().model).marginals(grid)[0].view(len(axis), -1).T
        axes.contourf(axis, axis, truth, [float(truth.min()), 0], colors=_GREY)
        axes.contour(axis, axis, mean, [0], colors=_BLUE, linewidths=1)
        axes.plot(*x[:-DRAWN_SIZE].T, "k.", markersize=3)
        axes.plot(*x[-DRAWN_SIZE:].T, "o", color=_ORANGE, markeredgecolor="white", markersize=8)
        axes.set(title=f"{len(x)} calls", xlabel="$u_1$", ylabel="$u_2$", aspect="equal")
        axes.label_outer()
    legend = [
        Line2D([], [], color=_GREY, linewidth=8, label="True failure domain"),
        Line2D([], [], color=_BLUE, label="Kriging's limit state"),
        Line2D([], [], color="black", marker=".", linestyle="", label="Earlier points"),
        Line2D([], [], color=_ORANGE, marker="o", linestyle="", label="Latest batch"),
    ]
    figure.legend(handles=legend, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(f"wco with {run['rule'].upper()}, batches of {DRAWN_SIZE}")
    return figure


def batch_costs(records: list[Record]) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (field, paper) in zip(figure.subplots(1, 2), PAPER_BATCHES.items(), strict=True):
        for rule, colour in zip(RULES, (_BLUE, _ORANGE), strict=True):
            groups = {n: runs for n in SIZES if (runs := select(records, rule=rule, batch_size=n))}
            if groups:
                fewest, most = (pick(map(len, groups.values())) for pick in (min, max))
                seeds = f"{fewest} to " * (fewest < most) + count(most, "seed")
                means = [mean_of(runs, field) for runs in groups.values()]
                axes.plot(list(groups), means, "o-", color=colour, label=f"{rule.upper()}, {seeds}")
        axes.plot(list(paper), list(paper.values()), "kx", label="MMSE in the paper")
        axes.set(xlabel="Batch size", ylabel=f"Mean {field}", xticks=SIZES)
        axes.grid(alpha=0.3)
    figure.axes[-1].legend(frameon=False)
    return figure


def draw(records: list[Record], root: Path) -> str:
    """Save the figures that `records` allow, and return their Markdown for the long tables."""
    figures = {
        run["rule"]: (f"The limit state as {run['rule'].upper()} learns it", limit_states(run))
        for rule in RULES
        for run in select(records, rule=rule, batch_size=DRAWN_SIZE)
    }
    if any(run["batch_size"] in SIZES for run in records):
        figures["batches"] = "Calls and rounds against the batch size", batch_costs(records)
    links = []
    for name, (caption, figure) in figures.items():
        path = f"docs/images/paper_{name}.png"
        (root / path).parent.mkdir(exist_ok=True)
        figure.savefig(root / path, dpi=100)
        links.append(f"![{caption}](../{path})")
    return "\n\n".join(links)

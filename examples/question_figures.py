"""Ask four questions of one beam, and draw the manual's pictures of the answers.

    python examples/question_figures.py docs/images

Needs `pip install ".[plot]"`.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import torchrel as tr
from torchrel import plots

SPAN = 4000  # mm

inputs = tr.Inputs(
    {
        "strength": tr.LogNormal(mean=32, cov=0.15),  # MPa
        "load": tr.Gumbel(mean=4, std=1),  # kN/m
        "width": 100,  # mm
        "depth": 240,  # mm
    }
)


def stress(load, width, depth, **_):
    return load * SPAN**2 / 8 / (width * depth**2 / 6)


def bending(strength, load, width, depth):
    return strength - stress(load, width, depth)


def margins(strength, load, width, depth):
    sag = 5 / 384 * load * SPAN**4 / (11_000 * width * depth**3 / 12)
    return {"bending": bending(strength, load, width, depth), "sag": SPAN / 200 - sag}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path, default=Path())
    parser.add_argument("--max-calls", type=int, default=100)
    arguments = parser.parse_args()
    options = {"max_calls": arguments.max_calls, "seed": 0}

    tail = tr.exceedance(stress, inputs, probabilities=(1e-2, 1e-6), **options)
    curve = tr.sweep(bending, inputs, {"depth": (160, 280)}, **options)
    surface = tr.sweep(bending, inputs, {"width": (80, 120), "depth": (160, 260)}, **options)
    best = tr.design(
        margins,
        inputs,
        {"width": (60, 160), "depth": (180, 300)},
        cost=lambda width, depth: width * depth / 100,  # cm²
        target_beta={"bending": 3.8, "sag": 1.5},
        constraints=lambda width, depth: 3 * width - depth,
        **options,
    )
    answers = {plots.tail: tail, plots.curve: curve, plots.surface: surface, plots.design: best}
    for plot, answer in answers.items():
        print(answer, end="\n\n")
        figure, ax = plt.subplots(figsize=(6, 4.2), layout="constrained")
        plot(answer, ax=ax)
        figure.savefig(arguments.folder / f"{plot.__name__}.png", dpi=100)
        plt.close(figure)


if __name__ == "__main__":
    main()

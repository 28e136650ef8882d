"""A pile in soil whose stiffness is a random field, written in torch and differentiated by it.

    python examples/differentiable_pile.py --device cuda

The model gets its inputs as tensors on the device. Each run then gives the gradient in all terms of
the field for about the cost of one more solve, and the study needs fewer runs than it has inputs.
"""

import argparse

import numpy as np
import torch

import torchrel as tr

LENGTH, ELEMENTS = 20.0, 100  # m
DEPTHS = (np.arange(ELEMENTS) + 0.5) * LENGTH / ELEMENTS

inputs = tr.Inputs(
    {
        "load": tr.Gumbel(mean=1.5, cov=0.12),
        "EA": tr.LogNormal(mean=6000, cov=0.08),
        "soil": tr.RandomField(DEPTHS, tr.LogNormal(mean=15, cov=0.2), length=3, terms=100),
    },
    units={"load": "MN", "EA": "MN", "soil": "MN/m²"},
)


def margin(load, EA, soil):
    """The allowed settlement of the pile's head, less the settlement, in mm."""
    step = LENGTH / ELEMENTS
    stretch = torch.diag(torch.ones_like(soil)).diff(dim=0)
    stiffness = EA / step * stretch.T @ stretch + torch.diag(soil * step)
    forces = torch.cat([load.reshape(1), torch.zeros_like(soil[1:])])
    return 12.5 - 1000 * torch.linalg.solve(stiffness, forces)[0]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--rtol", type=float, default=0.05)
    options = parser.parse_args()
    result = tr.analyze(
        margin, inputs, gradient="autograd", rtol=options.rtol, device=options.device, seed=0
    )
    print(result)
    print(f"\n{result.n_calls} runs for {inputs.dim} inputs, on {options.device}.")


if __name__ == "__main__":
    main()

"""Draw the README's picture: the four-branch limit state as learnt, and how Pf converged.

    python examples/four_branch_figure.py docs/images/four_branch.png

Needs `pip install ".[plot]"`.
"""

import argparse

import matplotlib.pyplot as plt

import torchrel as tr
from torchrel import plots


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("path", nargs="?", default="four_branch.png")
    path = parser.parse_args().path

    problem = tr.problems.get("four_branch_6")
    result = tr.analyze(problem.g, problem.inputs, vectorized=True, seed=0)
    print(result)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.8), layout="constrained")
    plots.limit_state(result, ax=left).set_title(f"The limit state after {result.n_calls} calls")
    plots.convergence(result, reference=problem.pf, ax=right).set_title("The estimate of Pf")
    figure.savefig(path, dpi=130)
    plt.close(figure)


if __name__ == "__main__":
    main()

"""The models and inputs of the studies in `release_0_1` and `release_0_2`, and how they were made.

Releases 0.1.0 and 0.2.0 each wrote theirs by `python released_studies.py FOLDER`. Later releases
only open them, so neither the directories nor the values of these models may change.
"""

import contextlib
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from scipy import stats

import torchrel as tr

R, S = tr.Normal(mean=300, std=30), tr.Normal(mean=180, std=30)
RS = tr.Inputs({"R": R, "S": S})


def margin(R, S):
    return R - S


def stress(R, S):
    return S - R


def tie(R, S, t):
    return R * t - S


def sum_of_inputs(**values):
    """A margin in which every input shows, so that one that is restored wrongly does too."""
    numbers = [len(value) if isinstance(value, str) else value for value in values.values()]
    return 20 - sum(float(np.mean(value)) for value in numbers)


def several(R, S):
    along = np.linspace(0.9, 1, 6)
    return {"weld": R - 0.9 * S, "σ": R - np.outer([0.95, 1], along) * S}


def short_vector(R, S):
    return np.array([R - S, R - 0.9 * S])


def long_vector(R, S):
    return R - np.linspace(0.8, 1, 70) * S


def crashing(R, S):
    if S > 240:
        raise ArithmeticError("no equilibrium")
    return {"weld": R - S, "bolt": float("nan") if R > 350 else R - 0.9 * S}


def storable_inputs():
    return tr.Inputs(
        {
            "a": tr.LogNormal(mean=1, cov=0.1),
            "b": tr.TruncatedNormal(mean=1, std=0.2, lower=0),
            "wind": tr.Gumbel(mean=2, std=0.4),
            "wave": tr.Weibull(mean=1, cov=0.3),
            "snow": stats.truncnorm(-1, np.inf, loc=1, scale=0.2),
            "gap": torch.distributions.HalfNormal(0.2),
            "cores": tr.Empirical([1.2, 0.8, 1.5, 1.1, 0.9, 1.3, 1.0]),
            "soil": tr.Discrete({"sand": 0.7, "peaty clay": 0.3}),
            "piles": tr.Discrete({4: 0.9, 3: 0.1}),
            "E": tr.RandomField([0, 1, 2, 3], tr.LogNormal(mean=1, cov=0.2), length=5.0, terms=2),
            "L": 0.5,
        },
        correlation={("a", "b"): 0.3},
        copula=tr.Copula("gumbel", ["wind", "wave"], tau=0.4),
    )


class Ramp(stats.rv_continuous):
    def _cdf(self, x):
        return x**2

    def _ppf(self, q):
        return np.sqrt(q)


def inputs_with_code():
    return tr.Inputs(
        {
            "H": tr.Weibull(mean=6, cov=0.3),
            "T": tr.LogNormal(mean=lambda H: 5 + np.sqrt(H), cov=0.08),
            "ramp": Ramp(a=0, b=1)(),
        }
    )


def verdict(**options):
    bounds = {"R": (100, None)}
    return tr.analyze(margin, RS, target_beta=2.5, bounds=bounds, batch_size=2, **options)


def tail(**options):
    return tr.exceedance(stress, RS, (1e-2, 1e-3), rtol=0.2, **options)


def sweep(**options):
    return tr.sweep(tie, RS, {"t": (0.9, 1.1)}, min_pf=1e-6, rtol=0.2, **options)


def design(**options):
    ranges = {"t": (0.8, 1.4)}
    return tr.design(tie, RS, ranges, cost=lambda t: t, target_beta=3.0, rtol=0.2, **options)


def arrays(**options):
    return tr.analyze(several, RS, system="series", **options)


def listed_vector(**options):
    return tr.analyze(short_vector, RS, system=[["g1"], ["g2"]], noise=0.01, **options)


def packed_vector(**options):
    return tr.analyze(long_vector, RS, system="series", **options)


def kinds_of_input(**options):
    return tr.analyze(sum_of_inputs, storable_inputs(), **options)


def own_code(**options):
    return tr.analyze(sum_of_inputs, inputs_with_code(), **options)


def paper(**options):
    return tr.analyze(margin, RS, method=tr.paper_method("u", pool_size=2000), **options)


def failed_runs(**options):
    return tr.analyze(crashing, RS, system="series", on_error="failure", **options)


def threads(**options):
    """Its runs end out of order, and its model changes a variable by running."""
    seen = []

    def g(R, S):
        seen.append(R)
        time.sleep(0.2 if len(seen) == 1 else 0)
        return margin(R, S)

    with ThreadPoolExecutor(2) as executor:
        return tr.analyze(g, RS, executor=executor, batch_size=2, **options)


def given_rows(**options):
    X = [[300 + 25 * i, 180 + 25 * j] for i in (-3, -1, 1) for j in (-1, 0, 1, 3)]
    y = [margin(*row) for row in X[:-1]] + [None]
    return tr.analyze(margin, RS, data=(X, y), retry_failed=True, **options)


# For each directory the call that wrote it, and the budget at which that call stopped.
CALLS = {
    verdict: 12, tail: 11, sweep: 11, design: 11, arrays: 11, listed_vector: 11, packed_vector: 3,
    kinds_of_input: 3, own_code: 3, paper: 13, failed_runs: 12, given_rows: 13,
    threads: 4,
}  # fmt: skip


def first_inputs():
    """Every kind of input that release 0.1.0 could rebuild."""
    variables = {
        "a": tr.LogNormal(mean=1, cov=0.1),
        "b": tr.TruncatedNormal(mean=1, std=0.2, lower=0),
        "wind": tr.Gumbel(mean=2, std=0.4),
        "wave": tr.Weibull(mean=1, cov=0.3),
        "rain": tr.Gamma(mean=1, cov=0.3),
        "wait": tr.Exponential(mean=1, std=0.5),
        "angle": tr.Uniform(mean=1, std=0.2),
        "share": tr.Beta(mean=0.4, std=0.1),
        "snow": stats.truncnorm(-1, np.inf, loc=1, scale=0.2),
        "gap": torch.distributions.HalfNormal(0.2),
        "L": 0.5,
    }
    return tr.Inputs(variables, correlation={("a", "b"): 0.3})


def inputs_with_own_law():
    return tr.Inputs({"H": tr.Weibull(mean=6, cov=0.3), "ramp": Ramp(a=0, b=1)()})


def probability(**options):
    return tr.analyze(margin, RS, batch_size=2, **options)


def all_families(**options):
    return tr.analyze(sum_of_inputs, first_inputs(), **options)


def own_law(**options):
    return tr.analyze(sum_of_inputs, inputs_with_own_law(), **options)


def given_pair(**options):
    X = [[300 + 25 * i, 180 + 25 * j] for i in (-3, -1, 1) for j in (-1, 0, 1, 3)]
    return tr.analyze(margin, RS, data=(X, [margin(*row) for row in X]), **options)


# As `CALLS`, for release 0.1.0, whose only question was a probability.
FIRST_CALLS = {
    probability: 12, listed_vector: 11, all_families: 3, own_law: 3, paper: 13, failed_runs: 12,
    given_pair: 13, threads: 4,
}  # fmt: skip


def _write_by_command(directory):
    def command(*words, text=None):
        call = [sys.executable, "-m", "torchrel", words[0], directory, *words[1:]]
        return subprocess.run(call, input=text, capture_output=True, text=True, check=True).stdout

    table = directory.with_suffix(".csv")
    table.write_text("name,distribution,mean,std\nR,normal,300,30\nS,normal,180,30\n")
    command("new", table, "--seed", "0")
    table.unlink()
    points = np.loadtxt(command("ask", "-n", "12").splitlines()[1:], delimiter=",")
    rows = [f"{r:.6g},{s:.6g},{float(f'{r:.6g}') - float(f'{s:.6g}')!r}" for r, s in points[:10]]
    # One run crashes and gets its value later, one crashes for good, and one stays pending.
    crashed = [rows[0].rsplit(",", 1)[0] + ",", "{},{},".format(*points[10])]
    command("tell", "-", text="\n".join(["R,S,g", *crashed, *rows[1:], "250,200,50"]))
    command("set", "--max-calls", "60")
    command("tell", "-", text=f"R,S,g\n{rows[0]}")


def _write_told_twice(directory):
    with tr.Study(RS, directory=directory, seed=0) as study:
        X = study.ask(10)
        study.tell(X[1:], margin(*X[1:].T))
        study.tell(X[0], 999.0)
        study.tell(X[0], margin(*X[0]))
        study.result()


def write(folder):
    is_first = tr.__version__ == "0.1.0"
    for call, budget in (FIRST_CALLS if is_first else CALLS).items():
        call(directory=folder / call.__name__, max_calls=budget, seed=0)
    if not is_first:
        tr.verify(margin, tr.analyze(margin, RS, seed=0), 30, directory=folder / "verification")
        _write_by_command(folder / "command")
    _write_told_twice(folder / "told_twice")
    for directory in folder.iterdir():
        with contextlib.suppress(FileNotFoundError):
            (directory / "lock").unlink()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write(Path(sys.argv[1]))

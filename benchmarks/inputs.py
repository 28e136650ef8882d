"""The default method on discrete inputs, and a random field against sampling of the full field.

    python -m benchmarks.inputs

It prints its figures. The targets are every seed within 5 % in at most 40 calls
(median) for the discrete cases, and agreement within 5 % for the field's default terms.
"""

import math
import statistics
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy.stats import norm

import torchrel as tr
from benchmarks.harness import base_parser, complete, positive
from benchmarks.store import Record, Store

STORE = Store("inputs", key=("case", "seed"))
CELLS, LENGTH, LOG_MEAN, LOG_STD, MOST_FLOW = 100, 0.3, 0.1, 0.2, 1.7
FIELD_TERMS = {"3 terms": 3, "10 terms": 10, "default": None}
SAMPLES, BLOCK = 60_000_000, 50_000

Case = tuple[Callable[..., float], tr.Inputs, float]


def weak_state() -> Case:
    inputs = tr.Inputs({"r": tr.Discrete({2: 0.2, 4: 0.8}), "x": tr.Normal(mean=0, std=1)})
    return lambda r, x: r - x, inputs, 0.2 * norm.sf(2) + 0.8 * norm.sf(4)


def rare_load() -> Case:
    normals = {"R": (200, 20), "G": (100, 10), "Q": (60, 15)}
    variables = {name: tr.Normal(mean=mean, std=std) for name, (mean, std) in normals.items()}
    inputs = tr.Inputs(variables | {"on": tr.Discrete({0: 0.999, 1: 0.001})})
    pf = 0.999 * norm.sf(100 / math.sqrt(500)) + 0.001 * norm.sf(40 / math.sqrt(725))
    return lambda R, G, Q, on: R - G - on * Q, inputs, pf


def rare_flaw() -> Case:
    """A flaw in one part in a thousand takes 45 % of the strength, and holds nearly all of Pf."""
    factors = {"sound": 1.0, "flawed": 0.55}
    variables = {"R": tr.LogNormal(mean=300, cov=0.1), "S": tr.LogNormal(mean=150, cov=0.1)}
    inputs = tr.Inputs(variables | {"weld": tr.Discrete({"sound": 0.999, "flawed": 0.001})})
    betas = np.log(2 * np.array(list(factors.values()))) / math.sqrt(2 * math.log1p(0.01))
    return lambda R, S, weld: factors[weld] * R - S, inputs, float(norm.sf(betas) @ [0.999, 0.001])


DISCRETE = {"weak state": weak_state, "rare load": rare_load, "rare flaw": rare_flaw}


def flow_margin(a: np.ndarray) -> float:
    """The flow through layers under unit head is the harmonic mean of their conductivities."""
    return MOST_FLOW - 1 / np.mean(1 / a)


def sample_full_field() -> float:
    """The exponential kernel makes the cells a Markov chain, which is sampled exactly."""
    generator, rho, failures = torch.Generator().manual_seed(0), math.exp(-1 / CELLS / LENGTH), 0
    for _ in range(SAMPLES // BLOCK):
        z, resistance = torch.randn(BLOCK, generator=generator), torch.zeros(BLOCK)
        for _ in range(CELLS):
            resistance += torch.exp(-LOG_MEAN - LOG_STD * z)
            z = rho * z + math.sqrt(1 - rho**2) * torch.randn(BLOCK, generator=generator)
        failures += int((CELLS / resistance >= MOST_FLOW).sum())
    return failures / SAMPLES


def measure(case: str, seed: int, device: str) -> Record:
    if case == "full field":
        return {"pf": sample_full_field()}
    if case in DISCRETE:
        g, inputs, pf = DISCRETE[case]()
        known = {"reference": pf}
    else:
        marginal = tr.LogNormal(
            mean=math.exp(LOG_MEAN + LOG_STD**2 / 2), cov=math.sqrt(math.expm1(LOG_STD**2))
        )
        points = (np.arange(CELLS) + 0.5) / CELLS
        field = tr.RandomField(points, marginal, length=LENGTH, terms=FIELD_TERMS[case])
        g, inputs = flow_margin, tr.Inputs({"a": field})
        known = {"terms": field.terms, "variance": field.variance}
    result = tr.analyze(g, inputs, seed=seed, device=device, max_calls=300)
    return known | {"pf": result.pf, "calls": result.n_calls, "converged": result.converged}


def tables(records: list[Record]) -> str:
    def runs(case: str) -> list[Record]:
        return [each for each in records if each["case"] == case]

    def calls(case: str) -> str:
        return f"{statistics.median(each['calls'] for each in runs(case)):g}"

    lines = ["| Case | Pf | Converged within 5 % | Largest error | Median calls |"]
    lines.append("| --- | ---: | ---: | ---: | ---: |")
    for case in filter(runs, DISCRETE):
        errors = [abs(each["pf"] / each["reference"] - 1) for each in runs(case)]
        right = sum(
            e <= 0.05 and each["converged"] for e, each in zip(errors, runs(case), strict=True)
        )
        lines.append(
            f"| {case} | {runs(case)[0]['reference']:.3e} | {right} of {len(errors)} "
            f"| {100 * max(errors):.1f} % | {calls(case)} |"
        )
    for full in runs("full field"):
        error = 196 / math.sqrt(full["pf"] * SAMPLES)
        lines += ["", f"The full field has Pf = {full['pf']:.3e} ± {error:.1f} %.", ""]
        lines.append("| Terms | Variance kept | Pf against the full field | Median calls |")
        lines.append("| ---: | ---: | ---: | ---: |")
        for case in filter(runs, FIELD_TERMS):
            first, errors = (
                runs(case)[0],
                [100 * (each["pf"] / full["pf"] - 1) for each in runs(case)],
            )
            lines.append(
                f"| {first['terms']}{' (default)' * (case == 'default')} "
                f"| {100 * first['variance']:.1f} % | {min(errors):+.1f} to {max(errors):+.1f} % "
                f"| {calls(case)} |"
            )
    return "\n".join(lines)


def main() -> None:
    parser = base_parser(__doc__)
    parser.add_argument("--runs", type=positive, default=20, help="seeds of each discrete case")
    parser.add_argument("--field-runs", type=positive, default=3, help="seeds of each field")
    options = parser.parse_args()
    runs = [{"case": case, "seed": seed} for case in DISCRETE for seed in range(options.runs)]
    runs.append({"case": "full field", "seed": 0})
    runs += [{"case": c, "seed": seed} for c in FIELD_TERMS for seed in range(options.field_runs)]
    complete(STORE, options.results, runs, lambda **run: measure(**run, device=options.device))
    print(tables(replace(STORE, directory=options.results).records()))


if __name__ == "__main__":
    main()

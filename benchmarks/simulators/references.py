"""Compute the simulators' failure probabilities, and keep them in references.json.

A small subset simulation finds the failure regions, and importance sampling of the simulator itself
gives Pf. The sampling density is refitted to all failures after each batch, by cross-entropy. No
surrogate takes part. The unseen simulators are sampled only if they are named. A setting that is
not given is that of the stored reference, which is then reproduced.
"""

import argparse
import json
import math
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy import special

from benchmarks.harness import positive, use_one_thread
from benchmarks.references import failure_points, fit_mixture, log_ratios, margin
from benchmarks.simulators import Simulator, get
from benchmarks.simulators.program import add_problems, expand
from benchmarks.simulators.simulator import REFERENCES, NotConverged, stored_references
from benchmarks.store import Record
from torchrel.problems import Problem

# A run costs milliseconds, so the samples are far smaller than those of the formulas.
WALKERS, MOVES, BATCH, COMPONENTS = 300, 2, 1000, 12
# A problem without a stored reference gets these. The first densities rest on few failures, so
# `burn_in` batches serve only to fit the later ones.
DEFAULTS = {"cov": 0.02, "burn_in": 3, "seed": 1}
# Fewer batches give a standard error that is itself too uncertain to stop on.
LEAST_BATCHES = 6
# Failures crowd behind the limit state, so half of each component is narrowed in that direction.
# The other half keeps a unit variance, so that no weight can grow more than twofold by it.
NARROW_DEVIATION = 0.45
# A wide normal about the origin looks for the failure regions that the walk has missed.
WIDE_SHARE, WIDE_DEVIATION = 0.1, 1.7
# Any negative number will do for the margin of a crash that counts as a failure.
CRASH = -1.0


class Runs:
    """A simulator as a `Problem` with one margin. It keeps each point and its values."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self.problem = Problem(simulator.name, self._margins, simulator.inputs, math.nan)
        self.x: list[list[float]] = []
        self.values: list[np.ndarray] = []

    def _margins(self, x: torch.Tensor) -> torch.Tensor:
        rows = x.tolist()
        values = [np.atleast_1d(self._run(row)) for row in rows]
        self.x += rows
        self.values += values
        return torch.tensor([it.min() for it in values], dtype=x.dtype).nan_to_num(CRASH)

    def _run(self, row: list[float]) -> float | np.ndarray:
        simulator = self._simulator
        try:
            value = simulator.g(**dict(zip(simulator.inputs.names, row, strict=True)))
            if np.isnan(value).any():
                raise NotConverged(f"{simulator.name} returned NaN at {row}.")
        except RuntimeError:
            # Pf is not defined if the solver crashes and nobody has said what that means.
            if simulator.options.get("on_error") != "failure":
                raise
            return math.nan
        return value


@dataclass(frozen=True)
class Density:
    """Normals about `centres`, half of each narrowed along its centre, and the wide normal."""

    centres: np.ndarray
    shares: np.ndarray

    @property
    def _directions(self) -> np.ndarray:
        """Unit vectors, and zero for the defensive component at the origin."""
        return self.centres / np.maximum(np.linalg.norm(self.centres, axis=1)[:, None], 1e-300)

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        chosen = rng.choice(len(self.shares), n, p=self.shares)
        z, direction = rng.standard_normal((n, self.centres.shape[1])), self._directions[chosen]
        shrinkage = (1 - NARROW_DEVIATION) * (rng.random((n, 1)) < 0.5)
        near = self.centres[chosen] + z - shrinkage * (z * direction).sum(1)[:, None] * direction
        return np.where(rng.random((n, 1)) < WIDE_SHARE, WIDE_DEVIATION * z, near)

    def weights(self, u: np.ndarray) -> np.ndarray:
        """The standard normal density over this one."""
        radii = np.linalg.norm(self.centres, axis=1)
        along = u @ self._directions.T - radii
        narrowed = np.where(radii > 0, _log_rescaled(along**2, 1, NARROW_DEVIATION), 0)
        near = log_ratios(u, self.centres, self.shares) + np.logaddexp(0, narrowed) - np.log(2)
        wide = _log_rescaled((u**2).sum(1), u.shape[1], WIDE_DEVIATION)
        parts = np.column_stack([near + np.log(1 - WIDE_SHARE), wide + np.log(WIDE_SHARE)])
        return np.exp(-special.logsumexp(parts, axis=1))


def _log_rescaled(squares: np.ndarray, dim: int, deviation: float) -> np.ndarray:
    """The log density of a centred normal over the standard one, at these squared distances."""
    return squares * (1 - deviation**-2) / 2 - dim * np.log(deviation)


def sample(
    simulator: Simulator, cov: float, burn_in: int, seed: int
) -> tuple[Record, dict[str, np.ndarray]]:
    """The reference, to a standard error of `cov` times Pf, and all runs that were made for it.

    Of the runs, `margin` and `values` are NaN for a crash. Pf is the sum of `weight` over those
    whose margin is not above 0, and the weight is 0 for those that only shaped the density.
    """
    rng, runs, start = np.random.default_rng(seed), Runs(simulator), time.process_time()
    if (failures := failure_points(runs.problem, rng, 1e-9, WALKERS, MOVES)) is None:
        raise SystemExit(f"No failure of {simulator.name} is within reach.")
    u, weights, terms = np.empty((0, simulator.inputs.dim)), np.empty(0), np.empty(0)
    while True:
        density = Density(*fit_mixture(failures, COMPONENTS))
        batch = density.draw(BATCH, rng)
        u, weights = np.vstack([u, batch]), np.append(weights, density.weights(batch))
        terms = np.append(terms, weights[-BATCH:] * (margin(runs.problem, batch) <= 0))
        # Each term is unbiased given the earlier batches, so the terms are uncorrelated.
        counted = terms[burn_in * BATCH :]
        if len(counted) >= LEAST_BATCHES * BATCH:
            pf, error = counted.mean(), counted.std(ddof=1) / math.sqrt(len(counted))
            print(f"{len(runs.x)} runs: {pf:.3e} ± {error:.1e}", file=sys.stderr)
            if error <= cov * pf:
                break
        # Tempering keeps a few large weights from drawing all the components to themselves.
        tempered = np.minimum(terms, terms.sum() / math.sqrt(np.count_nonzero(terms)) / 4)
        failures = rng.choice(u, 4 * BATCH, p=tempered / tempered.sum())

    values = np.array(np.broadcast_arrays(*runs.values))
    weight = np.zeros(len(values))
    weight[-len(counted) :] = weights[-len(counted) :] / len(counted)
    crashed = np.isnan(values[:, 0])
    reference = {
        "pf": float(f"{pf:.4g}"),
        "standard_error": float(f"{error:.3g}"),
        "crashed_share": round(float(weight[crashed].sum() / pf), 3),
        "runs": len(values),
        "milliseconds": round(1e3 * (time.process_time() - start) / len(values), 1),
        "cov": cov,
        "burn_in": burn_in,
        "seed": seed,
    }
    x = torch.tensor(runs.x, dtype=torch.float64)
    points = {"x": x.numpy(), "u": simulator.inputs.to_normal(x).numpy()}
    return reference, points | {"values": values, "margin": values.min(1), "weight": weight}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_problems(parser)
    parser.add_argument("--cov", type=float, help="relative standard error")
    parser.add_argument("--burn-in", type=positive, help="batches that only fit the density")
    parser.add_argument("--seed", type=int)
    parser.add_argument("--samples", type=Path, help="a folder for all runs, as <problem>.npz")
    args = parser.parse_args(arguments)
    if args.cov is not None and not args.cov > 0:
        parser.error(f"--cov must be above 0, got {args.cov}")
    given = {key: value for key, value in vars(args).items() if value is not None}
    use_one_thread()
    for name in expand(args.problems):
        settings = DEFAULTS | stored_references().get(name, {}) | given
        reference, runs = sample(get(name), **{key: settings[key] for key in DEFAULTS})
        known = stored_references() | {name: reference}
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in known.items())
        REFERENCES.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
        if args.samples:
            args.samples.mkdir(parents=True, exist_ok=True)
            np.savez_compressed(args.samples / f"{name}.npz", **runs)
        print(name, reference, flush=True)


if __name__ == "__main__":
    main()

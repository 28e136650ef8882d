"""How a test compares the answer of a whole study with the truth.

The path of a study turns on the last bit of its arithmetic, so on another processor the same seed
is in effect another seed. A 95 % interval misses one time in twenty by design, and a test that
asks it to cover, or asks Pf to lie within `rtol`, fails on one machine in twenty. The checks here
hold on nearly every seed. How often an interval covers is measured in `benchmarks/`.
"""

import pytest

# The truth must lie within this many half-widths of the estimate, which is six standard errors.
# Errors have heavier tails than a normal law: of 630 converged benchmark runs, 18 missed their
# interval, and the worst lay 2.1 half-widths off.
SLACK = 3


def stretched(pf, low, high):
    """The interval with each side `SLACK` times as long in log Pf. It takes arrays too."""
    return pf * (low / pf) ** SLACK, pf * (high / pf) ** SLACK


def assert_agrees(estimate, truth):
    """Check that the truth is compatible with `estimate.pf` and its own `interval`.

    This fails if the estimate is biased or its interval is far too narrow. Any truth agrees with
    a vague interval, so the caller must also bound the width, as `assert_right` does.
    """
    low, high = estimate.interval
    assert low <= estimate.pf <= high
    if estimate.pf > 0:
        low, high = stretched(estimate.pf, low, high)
    assert low <= truth <= high


def assert_right(result, truth, rtol=0.05):
    """Check that a study converged, to an interval within ± `rtol` that agrees with the truth."""
    low, high = result.interval
    assert result.status == "converged"
    assert max(high - result.pf, result.pf - low) <= rtol * result.pf
    assert_agrees(result, truth)


def roughly(truth, rtol=0.05):
    """What a probability that was learnt to `rtol` must equal, where no interval comes with it."""
    return pytest.approx(truth, rel=SLACK * rtol, abs=0)

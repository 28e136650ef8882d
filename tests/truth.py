"""How a test compares the answer of a whole study with the truth.

The path of a study turns on the last bit of its arithmetic, so on another processor the same seed
is in effect another seed. A 95 % interval misses one time in twenty by design, and a test that
asks it to cover, or asks Pf to lie within `rtol`, fails on one machine in twenty. The checks here
hold on nearly every seed. How often an interval covers is measured in `benchmarks/`.
"""

import functools
import inspect

import pytest

from torchrel import ReliabilityWarning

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


def assert_quantile_agrees(quantile, truth):
    """As `assert_agrees`, for a level of a response. Its interval is stretched linearly."""
    value, (low, high) = quantile.value, quantile.interval
    assert low <= value <= high
    assert value - SLACK * (value - low) <= truth <= value + SLACK * (high - value)


def assert_right(result, truth, rtol=0.05):
    """Check that a study converged, to an interval within ± `rtol` that agrees with the truth."""
    low, high = result.interval
    assert result.status == "converged"
    assert max(high - result.pf, result.pf - low) <= rtol * result.pf
    assert_agrees(result, truth)


def roughly(truth, rtol=0.05):
    """What a probability that was learnt to `rtol` must equal, where no interval comes with it."""
    return pytest.approx(truth, rel=SLACK * rtol, abs=0)


def nearly_always(test):
    """Give its `seed` to a test of something that the method achieves only on nearly every seed.

    Finding a hidden mode is such a thing, and so is keeping within a count of calls. The test
    passes if seed 0 does, or else if seeds 1 and 2 both do. A method that misses one time in fifty
    then fails it less than one time in a thousand, and a broken method passes hardly more often
    than it would pass a single seed.
    """

    @functools.wraps(test)
    def sampled(**arguments):
        try:
            test(**arguments, seed=0)
        except (AssertionError, ReliabilityWarning, pytest.fail.Exception):
            test(**arguments, seed=1)
            test(**arguments, seed=2)

    # Without this, pytest would look for a fixture named seed.
    others = [each for each in inspect.signature(test).parameters.values() if each.name != "seed"]
    sampled.__signature__ = inspect.Signature(others)
    return sampled

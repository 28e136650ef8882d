"""The distributions that real tables of inputs describe."""

import math

import numpy as np
import pytest
from scipy import special, stats

import torchrel as tr
from torchrel.inputs.joint import spec


@pytest.fixture
def read(tmp_path):
    def read(headings, row):
        (tmp_path / "inputs.csv").write_text(f"Name,Distribution,{headings}\nx,{row}\n", "utf-8")
        return tr.Inputs.from_table(tmp_path / "inputs.csv")

    return read


def below(inputs, value):
    return special.ndtr(inputs.to_normal([value]).item())


@pytest.mark.parametrize("heading", ["Shift", "Location", "Offset"])
def test_a_shifted_lognormal_gives_its_own_failure_probability(read, heading):
    inputs = read(f"{heading},Mean,StDev", "Lognormal,10,17,0.85")
    assert below(inputs, 14.5) == pytest.approx(1.644e-4, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("logn", "lognorm"),
        ("W", "weibull_min"),
        ("gamma", "gamma"),
        ("Fréchet", "invweibull"),
    ],
)
@pytest.mark.parametrize("shift", [-3, 10])
def test_a_shifted_family_has_the_moments_of_the_row_and_is_stored(read, name, family, shift):
    inputs = read("shift,mean,cov", f"{name},{shift},17,0.05")
    x = inputs.variables["x"]
    assert (x.dist.name, x.support()[0]) == (family, shift)
    assert (x.mean(), x.std()) == pytest.approx((17, 0.85), rel=1e-9)
    stored = spec.describe(inputs)
    assert spec.difference(stored, spec.describe(spec.restore(stored))) is None
    assert f"scipy.stats.{family}(" in repr(inputs)


@pytest.mark.parametrize(
    ("headings", "row", "expected"),
    [
        ("median,dispersion", "LN,2.5,0.4", stats.lognorm(0.4, scale=2.5)),
        ("median,dispersion,shift", "LN,2.5,0.4,1", stats.lognorm(0.4, loc=1, scale=1.5)),
        ("median,cov", "LN,2.5,0.3", stats.lognorm(math.log(1.09) ** 0.5, scale=2.5)),
        ("mean (ln),std (ln)", "lognormal,-1.5,0.2", stats.lognorm(0.2, scale=math.exp(-1.5))),
        ("mu_ln,sigma_ln", "lognormal,3,0.2", stats.lognorm(0.2, scale=math.exp(3))),
        ("mean,std\n,,ln,ln", "lognormal,3,0.2", stats.lognorm(0.2, scale=math.exp(3))),
        ("mean,std,lower", "shifted exponential,5,2,3", stats.expon(3, 2)),
        ("mean,shift", "Exp,5,3", stats.expon(3, 2)),
        ("mean,std,min", "3-parameter gamma,7,2,3", stats.gamma(4, loc=3)),
        ("mean,std,shift", "normal,7,2,0", stats.norm(7, 2)),
        ("mean,std,location", "EV I,0.5772157,1.2825498,0", stats.gumbel_r()),
        ("mean,std", "Frechet,1.2254167025,0.5203919256", stats.invweibull(4)),
        ("min,mode,max", "Triangular,1,2,5", stats.triang(0.25, 1, 4)),
        ("lower,upper,mean", "tri,0,3,1", stats.triang(0, 0, 3)),
        ("mean,std,lower limit,upper limit", "Beta,0.5,0.1,0.2,0.8", stats.beta(4, 4, 0.2, 0.6)),
        ("mean,std,low,high", "Beta,0.5,0.1,0.2,0.8", stats.beta(4, 4, 0.2, 0.6)),
        ("min,max", "U,1,3", stats.uniform(1, 2)),
    ],
)
def test_a_row_gives_the_distribution_that_it_means(read, headings, row, expected):
    inputs, scores = read(headings, row), np.array([-4.0, -1, 0, 2, 4])
    found = inputs.to_physical(scores[:, None])[:, 0]
    np.testing.assert_allclose(found, expected.ppf(special.ndtr(scores)), rtol=1e-6)


@pytest.mark.parametrize("family", ["normal", "lognormal", "gumbel", "weibull", "gamma", "frechet"])
@pytest.mark.parametrize(("spread", "size"), [("cov", 0.15), ("std", 40)])
@pytest.mark.parametrize(("text", "fractile"), [("5 %", 0.05), ("0.98", 0.98)])
def test_a_characteristic_value_is_its_fractile(read, family, spread, size, text, fractile):
    inputs = read(f"Characteristic value,Fractile,{spread}", f"{family},355,{text},{size}")
    x = inputs.variables["x"]
    mean, std = (x.mean(), x.std()) if family == "frechet" else (x.mean, x.std)
    assert below(inputs, 355) == pytest.approx(fractile, rel=1e-8)
    assert (std / mean if spread == "cov" else std) == pytest.approx(size, rel=1e-8)


@pytest.mark.parametrize(
    ("cell", "states"),
    [
        ("4:0.9 3:0.1", {4: 0.9, 3: 0.1}),
        ('"4: 90 %, 3: 10 %"', {4: 0.9, 3: 0.1}),
        ('"2,5:0,9; -1:0,1"', {2.5: 0.9, -1: 0.1}),
        ("loose sand = 0.7 | clay = 0.3", {"loose sand": 0.7, "clay": 0.3}),
        ("\"{'a': 0.5, 'b': 0.5}\"", {"a": 0.5, "b": 0.5}),
        ("FALSE:0.95 TRUE:0.05", {False: 0.95, True: 0.05}),
    ],
)
def test_a_discrete_input_has_its_states_with_their_types(read, cell, states):
    x = read("values", f"discrete,{cell}").variables["x"]
    assert repr(x) == repr(tr.Discrete(states))


@pytest.mark.parametrize(
    ("headings", "row", "message"),
    [
        ("mean (ln),std (ln)", "normal,3,0.2", "Normal needs a number"),
        ("mean (log),std (log)", "lognormal,3,0.2", r"\(log\)': this could change"),
        ("mean,std [log10]", "lognormal,3,0.2", "could change the distribution"),
        ("mean,std,truncated at", "normal,3,1,0", "could change the distribution"),
        ("mean,std,Threshold", "lognormal,17,0.85,10", "could change the distribution"),
        ("mean,std,Truncated", "normal,3,1,yes", "could change the distribution"),
        ("mean,std,unit", "lognormal,3,1,ln(MPa)", "could change the distribution"),
        ("mean,std,range", "beta,0.5,0.1,0.2-0.8", "column 'range'.*bound of the Beta"),
        ("mean,std,a,b", "beta,0.5,0.1,0.2,0.8", "column 'a'.*bound of the Beta"),
        ("mean,std,shift", "normal,17,1,10", "Normal has no shift"),
        ("mean,std,shift", "lognormal,7,1,10", "must include and exceed its shift"),
        ("mean,std,shift", "exponential,5,1,3", "std has 1, but mean and shift make it 2"),
        ("mean,std", "shifted lognormal,7,1", "needs a number in a column shift"),
        ("mean,std,lower", "lognormal,17,1,10", "no lower bound"),
        ("mean,std,median", "lognormal,17,1,12", "median has 12"),
        ("mean,cov [‰]", "normal,17,50", "cov has no unit"),
        ("characteristic,cov", "lognormal,355,0.1", "with its fractile"),
        ("characteristic,fractile,cov", "lognormal,355,5,0.1", "0.05, or as 5 %"),
        ("characteristic,fractile,cov", "normal,355,0.05,0.9", "No mean gives it"),
        ("min,max", "triangular,1,5", "a mode between them"),
        ("min,mode,max", "triangular,1,7,5", "a mode between them"),
        ("values", "discrete,4:0.9 3:0.2", "input 'x' cannot be used"),
        ("values", "discrete,4 3", "row 2.*as 4:0.9 3:0.1"),
        ("values", "discrete,4:0.5 4:0.5", "each state once"),
        ("mean", "discrete,4", "column values"),
        ("mean,std", "G,4,1", "'G' is not a known distribution"),
    ],
)
def test_what_could_change_the_meaning_is_refused_if_it_is_not_read(read, headings, row, message):
    with pytest.raises(ValueError, match=message):
        read(headings, row)


def test_a_characteristic_value_beside_the_mean_is_named_unless_it_agrees(read):
    read("mean,std,characteristic,fractile", "normal,100,10,83.5,0.05")
    with pytest.warns(tr.ReliabilityWarning, match="'70' under 'characteristic' for 'x'"):
        inputs = read("mean,std,characteristic,fractile", "normal,100,10,70,0.05")
    assert inputs.variables["x"] == tr.Normal(mean=100, std=10)

"""The default method on what solvers give: envelopes, jumps, noise, rounding and many inputs."""

import numpy as np
import pytest
from scipy.stats import norm

import torchrel as tr
from tests.analyses import from_data
from tests.truth import assert_right, nearly_always

RS = tr.Inputs({"R": tr.Normal(mean=300, std=30), "S": tr.Normal(mean=150, std=30)})


def solve(name, seed, **options):
    problem = tr.problems.get(name)
    result = tr.analyze(
        problem.g, problem.inputs, system=problem.system, vectorized=True, seed=seed, **options
    )
    assert_right(result, problem.pf, options.get("rtol", 0.05))
    return result


@pytest.mark.parametrize(("name", "most"), [("hidden_10", 80), ("band", 150), ("rare_load", 150)])
@nearly_always
def test_a_mode_that_hides_from_the_first_runs_is_found(name, most, seed):
    assert solve(name, seed=seed).n_calls <= most


@nearly_always
def test_a_thin_parallel_system_is_kept_in_the_pool(seed):
    assert solve("thin_parallel", seed=seed, rtol=0.15).n_calls <= 60


@nearly_always
def test_a_jump_is_learnt_with_the_values_on_both_sides(seed):
    result = solve("branch_jump", seed=seed)
    assert "jump" in result.surrogate and result.n_calls <= 80
    prediction = result.predict([[0, 0, 0], [4, 0, 0]])
    assert prediction.value.tolist() == pytest.approx([3.4, -0.3], abs=0.01)
    assert result.model.posterior(
        result.X[:1].new_tensor([[0, 0, 0], [4, 0, 0]])
    ).mean.sign().tolist() == [[1], [-1]]


def test_undeclared_noise_is_found_and_named():
    rng = np.random.default_rng(0)
    # Only close neighbours, such as a study makes, tell noise from a very short length scale.
    X = rng.uniform(-4, 4, (40, 2)).repeat(2, 0) + rng.normal(0, 0.01, (80, 2))
    noise = rng.normal(0, 0.05, 80)
    notes = from_data(X, 2.5 - X[:, 0] + noise).notes
    (note,) = (note for note in notes if "scatters by about " in note)
    named = float(note.split("scatters by about ")[1].split()[0])
    assert named == pytest.approx(noise.std(), rel=0.2)
    assert not any("scatters" in note for note in from_data(X, 2.5 - X[:, 0]).notes)


@nearly_always
def test_a_study_averages_out_noise_that_was_not_declared(seed):
    solve("noisy_rod", seed=seed, rtol=0.1)


@nearly_always
def test_rounded_values_are_still_values(seed):
    result = solve("rounded_rod", seed=seed)
    assert result.n_calls <= 45 and "rounded, in steps of 0.001" in result.notes[0]
    assert result.predict([[400, 30, 120]]).value.item() == pytest.approx(0.5756, abs=0.003)


@pytest.mark.parametrize(("limit", "edge"), [(3.0, 2.95), (2.86, 2.85)])
@nearly_always
def test_pf_is_that_of_the_values_as_they_are_rounded(limit, edge, seed):
    def g(x1, x2):
        return round(limit - round(0.6 * x1 + 0.8 * x2, 1), 10)

    result = tr.analyze(g, tr.Inputs.standard_normal(2), rtol=0.1, seed=seed)
    # Without the rounding, the first would be 15 % lower, which `assert_right` could let pass.
    assert result.converged and result.pf == pytest.approx(norm.sf(edge), rel=0.1)
    assert result.predict([[0, 0]]).value.item() == pytest.approx(limit, abs=0.04)


@nearly_always
def test_a_g_curved_in_50_inputs_is_solved_and_the_result_says_what_probes_left_open(seed):
    result = solve("paraboloid_50", seed=seed)
    assert result.n_calls <= 130
    (line,) = (line for line in repr(result).splitlines() if line.startswith("Probes"))
    assert "IntervalStop(probes=n)" in line


@nearly_always
def test_more_probes_can_be_bought(seed):
    inputs, calls = tr.Inputs.standard_normal(8), []
    for probes in (0, 20):
        method = tr.Method(stopping=tr.IntervalStop(probes=probes))
        result = tr.analyze(
            lambda u: 3 - u[:, 0], inputs, vectorized=True, method=method, seed=seed
        )
        assert_right(result, norm.sf(3))
        calls.append((result.n_calls, "Probes" in repr(result)))
    assert calls[1][0] >= calls[0][0] + 15 and [shown for _, shown in calls] == [True, False]
    with pytest.raises(ValueError, match="probes must be at least 0"):
        tr.IntervalStop(probes=-1)


@pytest.mark.parametrize(
    ("g", "cause"),
    [(lambda R, S: S - R, "fails at the inputs' medians"), (lambda R, S: int(R < S), "flag")],
)
def test_a_g_with_its_sign_turned_is_named(g, cause):
    with pytest.warns(tr.ReliabilityWarning) as caught:
        result = tr.analyze(g, RS, seed=0, max_calls=20)
    assert any(cause in note for note in result.notes)
    assert any(cause in str(warning.message) for warning in caught)


@nearly_always
def test_a_kink_that_first_passes_for_a_jump_does_not_use_up_the_budget(seed):
    solve("corner", seed=seed, max_calls=120)

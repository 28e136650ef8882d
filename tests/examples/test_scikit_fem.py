import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.truth import roughly

EXAMPLE = Path(__file__).parents[2] / "examples" / "scikit_fem"
hook, reference = (
    SimpleNamespace(**runpy.run_path(str(EXAMPLE / script)))
    for script in ("hook.py", "reference.py")
)


def test_the_reference_quadrature_has_converged():
    finer = reference.failure_probability(nodes=18)
    assert reference.failure_probability() == pytest.approx(finer, rel=1e-5)


@pytest.mark.parametrize("point", [(40, 20, 8000, 0), (38, 21, 14_000, 15), (42, 19, 12_000, -9)])
def test_the_finite_element_model_matches_the_exact_solution(point):
    stress, opening = hook.solve(2e5, *point)
    assert stress.max() == pytest.approx(reference.peak_stress(*point), rel=1.2e-3)
    assert opening == pytest.approx(reference.opening(2e5, *point), rel=2e-4)
    around, through = np.unravel_index(stress.argmax(), (hook.AROUND, hook.THROUGH))
    assert through == 0
    assert (around + 0.5) * 180 / hook.AROUND == pytest.approx(90 + point[-1], abs=2)


def test_the_example_agrees_with_its_reference():
    result = runpy.run_path(str(EXAMPLE / "hook.py"), run_name="__main__")["result"]
    assert result.converged
    assert result.pf == roughly(reference.failure_probability())
    # A force at a positive angle has the longer lever, so the peak is past the crown.
    around, through = divmod(int(result.profile("stress").pf.argmax()), hook.THROUGH)
    assert through == 0
    assert 90 < (around + 0.5) * 180 / hook.AROUND < 105


def test_the_coarse_mesh_is_a_biased_copy_of_the_fine_one(monkeypatch):
    # The whole study takes half a minute, and is the pair `hook` of benchmarks/coarse.
    monkeypatch.syspath_prepend(EXAMPLE)
    coarse = runpy.run_path(str(EXAMPLE / "two_meshes.py"))["coarse"]
    point = {"strength": 0, "modulus": 2e5, "depth": 40, "width": 20, "force": 8000, "angle": 0}
    rough, fine = coarse.model(**point)["stress"], hook.margins(**point)["stress"]
    assert len(rough) / len(fine) == pytest.approx(coarse.cost, rel=0.1)
    assert 0.005 < abs(rough.min() / fine.min() - 1) < 0.2

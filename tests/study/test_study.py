import pickle
import random

import numpy as np
import pytest
import torch

from tests.bookkeeping import PLANE_INPUTS, PLANE_PF, plane, small_budgets, values, wavy
from tests.truth import assert_right
from torchrel.learning.learner import Learner
from torchrel.study.study import Study

pytestmark = small_budgets


def test_an_ask_tell_loop_finds_the_probability_of_a_plane():
    study = Study(PLANE_INPUTS, seed=0)
    while not study.done:
        X = study.ask()
        assert X.shape == (1, 2) and X.dtype == torch.float64
        study.tell(X, values(plane, X))
    assert_right(study.result(), PLANE_PF)


def test_points_stay_pending_until_they_are_told_in_any_order():
    study = Study(PLANE_INPUTS, seed=0)
    X = torch.cat([study.ask(2), study.ask(3)])
    assert len(X.unique(dim=0)) == 5
    study.tell(X[[4, 1]], [4.0, 1.0])
    study.tell([0.123, 0.456], 9.0)
    assert torch.equal(study.pending, X[[0, 2, 3]])
    assert study.data[1].tolist() == [4.0, 1.0, 9.0]


def test_asking_never_goes_past_the_budget():
    study = Study(PLANE_INPUTS, max_calls=3, seed=0)
    X = study.ask(5)
    assert len(X) == 3 and not study.done
    with pytest.raises(RuntimeError, match="0 told and 3 pending"):
        study.ask()
    study.tell(X, values(wavy, X))
    assert study.done
    assert (study.result().status, study.result().converged) == ("max_calls", False)


def test_the_data_are_assessed_once_for_each_change(monkeypatch):
    seen, assess = [], Learner.assess

    def counting(self, data, *others):
        seen.append(len(data.x))
        return assess(self, data, *others)

    monkeypatch.setattr(Learner, "assess", counting)
    study = Study(PLANE_INPUTS, seed=0)
    X = torch.cat([study.ask(), study.ask()])
    study.tell(X[0], 1.0)
    study.tell(X[1], 2.0)
    assert not study.done
    assert study.result().status == "running"
    assert seen == [0, 2]


def test_a_drawn_seed_is_fresh_and_leaves_global_random_state_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    assert not torch.equal(Study(PLANE_INPUTS).ask(3), Study(PLANE_INPUTS).ask(3))
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all() and before[2] == random.getstate()


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("batch_size", 0),
        ("batch_size", 2.5),
        ("max_calls", -1),
        ("max_calls", None),
        ("on_error", "ignore"),
        ("seed", -1),
        ("seed", "7"),
        ("device", "cuda:99"),
        ("device", "gpu"),
        ("device", "meta"),
    ],
)
def test_a_bad_option_is_named_before_anything_is_written(option, value, tmp_path):
    with pytest.raises((TypeError, ValueError), match=option):
        Study(PLANE_INPUTS, directory=tmp_path / "study", **{option: value})
    assert not list(tmp_path.iterdir())


def test_several_margins_without_a_system_are_explained_and_kept(tmp_path):
    study = Study(PLANE_INPUTS, directory=tmp_path)
    with pytest.raises(ValueError, match=r"2 margins \(stress, sway\).*system='series'"):
        study.tell(study.ask(), {"stress": 1.0, "sway": 2.0})
    with Study.load(tmp_path, system="series") as resumed:
        assert resumed.data[1]["sway"].tolist() == [2.0]
        assert resumed.ask().shape == (1, 2)


def test_a_cut_set_with_an_unknown_margin_is_refused_at_the_first_value():
    study = Study(PLANE_INPUTS, system=[["stress", "swya"]])
    with pytest.raises(ValueError, match="names swya, but the margins of g are stress, sway"):
        study.tell([0, 0], {"stress": 1.0, "sway": 2.0})


def test_a_told_failure_raises_on_request_once_it_is_recorded():
    study = Study(PLANE_INPUTS, on_error="raise")
    with pytest.raises(RuntimeError, match="OSError: no licence"):
        study.tell([[0, 0], [1, 1]], [1.0, OSError("no licence")])
    assert len(study.data[0]) == 2


def test_a_pickled_study_has_the_data_but_not_the_right_to_write(tmp_path):
    with Study(PLANE_INPUTS, directory=tmp_path) as study:
        study.tell(study.ask(), 3.0)
        copy = pickle.loads(pickle.dumps(study))
        assert copy.data[1].tolist() == [3.0]
        with pytest.raises(RuntimeError, match="closed"):
            copy.ask()

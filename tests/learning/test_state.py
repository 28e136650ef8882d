import math

import pytest

from torchrel.learning.state import Iteration, LearnerState


@pytest.mark.parametrize("value", [0.1 + 0.2, 5e-324, -0.0, math.inf, -math.inf, math.nan])
def test_every_float_of_a_state_survives_json(value):
    history = (Iteration(3, value, (0.0, 1.0)),)
    state = LearnerState(question={"level": value, "pool": None}, history=history)
    assert repr(LearnerState.from_json(state.to_json())) == repr(state)

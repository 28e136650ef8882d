import contextlib

import pytest
import torch
from hypothesis import settings

from tests.simulated_cuda import SimulatedCuda

pytest.register_assert_rewrite("tests.truth")

# Test matrices are small, and the test processes already fill the cores.
torch.set_num_threads(1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # This warning comes only beside that of a spent budget, and whether it does is down to chance.
    config.addinivalue_line("filterwarnings", "ignore:The surrogate does not fit")


GPUS = ["simulated_gpu", "real_gpu"] if torch.cuda.is_available() else ["simulated_gpu"]


@pytest.fixture(params=[pytest.param(gpu, marks=getattr(pytest.mark, gpu)) for gpu in GPUS])
def cuda(request):
    """Runs the test on the simulated device, and also on a real one where there is one."""
    with SimulatedCuda() if request.param == "simulated_gpu" else contextlib.nullcontext():
        yield

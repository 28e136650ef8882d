import torch
from hypothesis import settings

# Test matrices are small, and the test processes already fill the cores.
torch.set_num_threads(1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

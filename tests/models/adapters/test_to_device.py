from dataclasses import dataclass

import torch
from torch import Tensor

from tests.simulated_cuda import CUDA, SimulatedCuda
from torchrel._base.devices import HOST, to_device


@dataclass(frozen=True)
class Record:
    values: Tensor
    parts: dict


def test_a_record_moves_whole_in_one_copy_for_each_dtype():
    values, labels = torch.arange(6.0).view(2, 3).T, ["a", "b"]
    parts = {"same": values, "pair": (torch.tensor(7.0), values[:0]), "mask": values > 2}
    record = Record(values, parts | {"labels": labels})
    with SimulatedCuda() as gpu:
        moved = to_device(record, CUDA)
        assert gpu.syncs == 2 and record.values.is_cpu and to_device(moved, CUDA) is moved
        assert moved.parts["same"] is moved.values and moved.parts["labels"] is labels
        assert all(t.is_cuda for t in (moved.values, moved.parts["mask"], *moved.parts["pair"]))
        back = to_device(moved, HOST)
    torch.testing.assert_close({name: back.parts[name] for name in parts}, parts, rtol=0, atol=0)

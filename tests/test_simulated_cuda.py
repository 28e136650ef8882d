"""The simulated device refuses what CUDA refuses, allows what it allows, and counts right."""

import copy

import numpy as np
import pytest
import torch

import torchrel as tr
from tests.simulated_cuda import SimulatedCuda

HOST = torch.arange(4.0)
INDEX = torch.tensor([2, 0])

REFUSED = {
    "a sum": lambda x: x + HOST,
    "a product": lambda x: HOST @ x,
    "a view": lambda x: x[1:].unsqueeze(0) * HOST[1:],
    "a list": lambda x: torch.cat([x, HOST]),
    "an empty tensor": lambda x: x[:0] + HOST[:0],
    "a keyword": lambda x: torch.add(HOST, other=x),
    "a factory without a device": lambda x: x * torch.ones(4),
    "a list of numbers": lambda x: x[:2] + torch.tensor([x[0], x[1]]),
    "stacked scalars": lambda x: torch.stack([x[0], HOST[0]]),
    "a host scalar that is written to": lambda x: torch.zeros(()).add_(x[0]),
    "a mask for a host tensor": lambda x: HOST[x > 1],
    "host values at indices": lambda x: x.__setitem__(INDEX, HOST[:2]),
    "host indices in a function": lambda x: x.index_select(0, INDEX),
    "equality": lambda x: torch.equal(x, HOST),
    "numpy": lambda x: x.numpy(),
    "an array": np.asarray,
    "a host generator": lambda x: torch.rand(2, device=x.device, generator=torch.Generator()),
}
# The function, then the device of its result, and its launches and syncs.
ALLOWED = {
    "arithmetic": (lambda x: (2 * x + 1).sum(), "cuda", 3, 0),
    "views": (lambda x: x.view(2, 2).T[0], "cuda", 0, 0),
    "a host scalar": (lambda x: x * HOST[1], "cuda", 1, 0),
    "a factory": (lambda x: torch.eye(2, device=x.device), "cuda", 1, 0),
    "a factory like it": (lambda x: x.new_ones(2), "cuda", 1, 0),
    "a host factory like it": (lambda x: torch.ones_like(x, device="cpu"), "cpu", 0, 0),
    "a cast": (lambda x: x.to(torch.float64), "cuda", 1, 0),
    "no move": (lambda x: torch.as_tensor(x.to(x.device)), "cuda", 0, 0),
    "a move there": (lambda x: HOST.to(x), "cuda", 0, 1),
    "a move back": (lambda x: x.cpu(), "cpu", 0, 1),
    "new data": (lambda x: x.new_tensor([1.0]), "cuda", 0, 1),
    "a copy back": (lambda x: torch.empty(4).copy_(x), "cpu", 1, 1),
    "host indices": (lambda x: x[INDEX], "cuda", 1, 1),
    "a mask": (lambda x: x[x > 1], "cuda", 2, 1),
    "a number": (lambda x: x * float(x[0]), "cuda", 1, 1),
    "a branch": (lambda x: x if x.any() else -x, "cuda", 1, 1),
    "a list": (lambda x: torch.tensor(x.tolist()), "cpu", 0, 1),
    "a checked factor": (lambda x: torch.linalg.cholesky(x[1:2, None]), "cuda", 1, 1),
    "an unchecked factor": (lambda x: torch.linalg.cholesky_ex(x[1:2, None]).L, "cuda", 1, 0),
    "a deep copy": (copy.deepcopy, "cuda", 0, 0),
}


@pytest.mark.parametrize("function", REFUSED.values(), ids=REFUSED)
def test_it_refuses_what_works_only_on_the_host(function):
    function(HOST.clone())
    with SimulatedCuda(), pytest.raises((RuntimeError, TypeError), match="cuda"):
        function(HOST.cuda())


@pytest.mark.parametrize(("function", "device", "launches", "syncs"), ALLOWED.values(), ids=ALLOWED)
def test_it_places_and_counts_what_it_allows(function, device, launches, syncs):
    with SimulatedCuda() as gpu:
        x = HOST.cuda()
        gpu.reset()
        result = function(x)
        assert (result.device.type, gpu.launches, gpu.syncs) == (device, launches, syncs)
        assert torch.equal(result.cpu(), function(HOST)) and HOST.is_cpu


def test_a_move_shares_no_memory():
    array = np.zeros(2)
    with SimulatedCuda():
        x = torch.as_tensor(array, device="cuda").add_(1)
        x.cpu().add_(1)
        assert x.tolist() == [1, 1] and not array.any()


def test_modules_move_and_gradients_lie_with_their_tensors():
    with SimulatedCuda():
        layer, x = torch.nn.Linear(4, 1).to("cuda"), HOST.clone().requires_grad_()
        (slope,) = torch.autograd.grad(layer(x.cuda()).sum(), x)
        layer(x.cuda()).sum().backward()
        assert layer.weight.grad.is_cuda and x.grad.is_cpu and slope.is_cpu
        assert torch.equal(slope, layer.weight[0].cpu())


def test_float32_products_lose_digits_with_tf32():
    a = torch.tensor([[1 + 2**-12]])
    with SimulatedCuda():
        assert (a.cuda() @ a.cuda()).item() > 1
    with SimulatedCuda(tf32=True):
        assert (a.cuda() @ a.cuda()).item() == 1
        assert (a.cuda().double() @ a.cuda().double()).item() > 1


def forget_to_move(tensor, *args, **kwargs):
    return tensor


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("torch.Tensor.cpu", forget_to_move),
        ("torch.Tensor.new_ones", lambda like, *size: torch.ones(*size, dtype=like.dtype)),
        ("torch.ones_like", lambda like: torch.ones(like.shape, dtype=like.dtype)),
    ],
    ids=["no copy to the host", "a method without a device", "a factory without a device"],
)
def test_a_fault_planted_in_a_study_passes_on_the_cpu_and_is_caught(name, fault, monkeypatch):
    def analyze(device):
        inputs = tr.Inputs({"R": tr.LogNormal(mean=3, cov=0.15), "S": tr.Normal(mean=2, std=0.3)})
        study = tr.Study(inputs, seed=0, device=device)
        x = study.ask(10)
        study.tell(x, x[:, 0] - x[:, 1])
        return study.ask()

    monkeypatch.setattr(name, fault)
    assert analyze("cpu").isfinite().all()
    with SimulatedCuda(), pytest.raises((RuntimeError, TypeError), match="cuda:0"):
        analyze("cuda")

import pytest
import torch

from benchmarks.gpu import check as gpu_check

QUICK = ["--simulated", "--pools", "2000", "4000"]


def test_without_a_gpu_it_says_so(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="no GPU to check"):
        gpu_check.main([])


def test_it_tests_compares_and_times_on_the_simulated_device(capfd):
    gpu_check.main([*QUICK, "--tests", "models_and_moments"])
    printed = capfd.readouterr().out
    assert "1 passed" in printed and printed.count("| agrees |") == len(gpu_check.TOLERANCES)
    assert "| 2,000 |" in printed and "| 4,000 |" in printed


def test_a_device_that_computes_something_else_fails_the_check(monkeypatch):
    right = gpu_check.quantities

    def skewed(device):
        return {
            name: value * (1.01 if device == "cuda" else 1) for name, value in right(device).items()
        }

    monkeypatch.setattr(gpu_check, "quantities", skewed)
    monkeypatch.setattr(gpu_check, "tests_pass", lambda *_: False)
    with pytest.raises(SystemExit, match="a device test failed, and CPU and CUDA differ"):
        gpu_check.main(QUICK)

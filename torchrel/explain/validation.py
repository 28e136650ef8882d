"""Leave-one-out errors of a Kriging posterior, from its one factor (Dubrule 1983)."""

import torch
from torch import Tensor

from torchrel.models.process import Process


def leave_one_out(process: Process) -> Tensor:
    """Each value less its prediction from the others, in that prediction's deviations.

    The trend is estimated anew each time, and the hyperparameters are held.
    """
    factor = process._factor
    eye = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
    whiten = torch.linalg.solve_triangular(factor, eye, upper=False)
    trend = torch.linalg.solve_triangular(process._basis_factor, process._basis, upper=False)
    precision = (whiten - trend.T @ (trend @ whiten)).square().sum(0)
    return (process._residual @ whiten).squeeze(0) / (process.prior.variance * precision).sqrt()

"""Leave-one-out errors of a Kriging posterior, from its one Cholesky factor (Dubrule 1983)."""

from torch import Tensor

from torchrel.models.gp.process import Process


def leave_one_out(process: Process) -> Tensor:
    """Predict each value from all others, and return its error in that prediction's deviations.

    The trend is estimated anew each time, and the hyperparameters are held fixed.
    """
    whiten = process.solution_maps[1]
    return whiten @ (process.y @ whiten) / (process.prior.variance * whiten.square().sum(1)).sqrt()

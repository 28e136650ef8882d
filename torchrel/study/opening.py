"""From a question and the options as users give them, to a loop."""

import os

import torch

from torchrel.learning.method import Method
from torchrel.learning.question import A, Question
from torchrel.records import journal
from torchrel.study.bounds import GivenBounds, read_bounds
from torchrel.study.loop import Loop, read_stored
from torchrel.study.options import Noise, OnError, Options, System, choose_device, choose_seed


# Fits and explanations take gradients, which no tensor made in inference mode can be part of.
@torch.inference_mode(False)
def open_loop(
    question: Question[A],
    *,
    method: Method | None = None,
    rtol: float = 0.05,
    batch_size: int = 1,
    max_calls: int = 1000,
    system: System = None,
    noise: Noise = None,
    on_error: OnError = "skip",
    directory: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    bounds: GivenBounds = None,
) -> Loop[A]:
    place = None if directory is None else journal.locate(directory)
    stored = None if place is None else read_stored(place, question)
    seed = choose_seed(stored.options.get("seed") if stored and seed is None else seed)
    limits = read_bounds(bounds, question.inputs)
    options = Options(method, rtol, batch_size, max_calls, system, noise, on_error, seed, limits)
    return Loop(question, options, place, choose_device(device))

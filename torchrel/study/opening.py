"""Opening the loop of a study, from a question and the options as a user gives them."""

from typing import Any

import torch

from torchrel.learning.question import A, Task
from torchrel.records import journal
from torchrel.study.bounds import read_bounds
from torchrel.study.loop import Loop, read_stored
from torchrel.study.options import OF_STUDY, Options, choose_device, choose_seed


# Fits and explanations need autograd, which cannot use a tensor that was made in inference mode.
@torch.inference_mode(False)
def open_loop(question: Task[A], **given: Any) -> Loop[A]:
    """Start a study, or resume the one in its directory. `given` are options of `Study`."""
    options = Options.read(given, OF_STUDY)
    directory = None if options.directory is None else journal.locate(options.directory)
    stored = None if directory is None else read_stored(directory, question)
    seed = stored.options.get("seed") if stored and options.seed is None else options.seed
    options.seed, options.bounds = choose_seed(seed), read_bounds(options.bounds, question.inputs)
    return Loop(question, options, directory, choose_device(options.device))

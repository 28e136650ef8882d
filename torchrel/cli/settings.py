"""`torchrel new` and `torchrel set`: a study's inputs and options, without Python."""

import contextlib
import warnings
from argparse import Namespace
from typing import Any

from torchrel._base import ReliabilityWarning
from torchrel.cli.arguments import OPTIONS
from torchrel.cli.console import command, counted, number, say
from torchrel.cli.status import next_step
from torchrel.inputs import Inputs, label
from torchrel.learning.question import Question
from torchrel.questions.probability import Probability
from torchrel.questions.tail import Exceedance
from torchrel.records import journal
from torchrel.study.loop import Loop
from torchrel.study.options import NOISE_WORDS
from torchrel.study.stored import read_existing, reopen


def new(args: Namespace) -> None:
    """`torchrel new`: start a study, and show the inputs as they were understood."""
    if journal.read(journal.locate(args.directory)):
        raise FileExistsError(
            f"{args.directory} holds a study already. Name another folder, or change its options "
            f"with {command('set', args.directory)}."
        )
    correlation = {(a, b): number("--correlation", rho) for a, b, rho in args.correlation or ()}
    reading = {"sheet": args.sheet, "decimal": args.decimal, "encoding": args.encoding}
    warnings.simplefilter("default", ReliabilityWarning)
    inputs = Inputs.from_table(args.inputs, correlation, **reading)
    options = _given(args)
    question = _question(args, inputs, options.pop("target_beta", None))
    loop = Loop(question, directory=args.directory, seed=args.seed, **options)
    with contextlib.closing(loop):
        say(f"Started a study in {args.directory}, with {counted(len(inputs.names), 'input')}:")
        show_inputs(inputs)
        say(next_step(loop, args.directory))


def change(args: Namespace) -> None:
    """`torchrel set`: store other options. New bounds are added to the stored ones."""
    if not (given := _given(args)):
        raise ValueError(f"Name an option to change: {command('set', '--help')} lists them.")
    if "bounds" in given:
        stored = read_existing(args.directory).options
        given["bounds"] = stored.get("bounds", {}) | given["bounds"]
    with reopen(args.directory, args.wait, **given) as loop:
        say(next_step(loop, args.directory))


def show_inputs(inputs: Inputs) -> None:
    """Print the `inputs` as they were understood, so that the user can check them."""
    for name, variable in inputs.variables.items():
        say(f"  {name}: {label(variable)}")
    for (a, b), rho in inputs.correlation.items():
        say(f"  correlation of {a} and {b}: {rho:g}")


def _question(args: Namespace, inputs: Inputs, target_beta: float | None) -> Question[Any]:
    if args.exceedance is None:
        if args.side is not None:
            raise ValueError("--side goes with --exceedance.")
        return Probability(inputs, target_beta)
    if target_beta is not None:
        raise ValueError("--exceedance and --target-beta are two questions. Keep one.")
    probabilities = args.exceedance[0] if len(args.exceedance) == 1 else args.exceedance
    return Exceedance(inputs, probabilities, args.side or "upper")


def _given(args: Namespace) -> dict[str, Any]:
    """The options on the command line, as `Study` takes them."""
    given = {name: value for name in OPTIONS if (value := getattr(args, name)) is not None}
    if args.cut_set:
        given["system"] = args.cut_set
    if "noise" in given and args.noise not in NOISE_WORDS:
        given["noise"] = _optional("--noise", args.noise)
    if "target_beta" in given:
        given["target_beta"] = _optional("--target-beta", args.target_beta)
    if "bounds" in given:
        given["bounds"] = {
            name: [_optional("--bounds", end) for end in ends] for name, *ends in args.bounds
        }
    return given


def _optional(option: str, text: str) -> float | None:
    return None if text.lower() == "none" else number(option, text)

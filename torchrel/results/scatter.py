"""The notes on g's scatter: Pf with and without it, and whether the runs fit its normal model."""

from collections.abc import Iterator, Mapping

from scipy import stats

from torchrel._base import Note, Status
from torchrel.learning.cases import Case
from torchrel.models.arrays.shared import ArraySurrogate
from torchrel.moments.estimate import Estimate
from torchrel.results.display import interval_text, probability_text

# The significance level of the test for normal residuals, and the least number of them that it
# needs. Fewer depend too much on one another.
_FALSE_ALARM, _LEAST_RESIDUALS = 1e-3, 30
# Pf takes the scatter of an array's members as fully correlated. Below this, a note says it is not.
_CORRELATED = 0.9


def scatter_notes(cases: Mapping[str, Case], status: Status, always: bool = False) -> list[Note]:
    """Give Pf with and without the scatter, for those of the `cases` where the two differ.

    Args:
        cases: Failure probabilities on their final pools, by words that say where each applies.
        status: How the study ends.
        always: Whether to give both even if they differ by less than `rtol`.

    Returns:
        One note, or none.
    """
    differing = {where: case for where, case in cases.items() if always or case.scatter_matters}
    if not differing:
        return []
    sentences = []
    for where, case in differing.items():
        counted, smooth = (_text(case.reading(each).estimate) for each in (True, False))
        sentences.append(f"{where}Pf is {counted} with g's scatter, and {smooth} without.")
    known = next(iter(differing.values())).known
    if known.noise == "aleatory":
        return [Note(" ".join([*sentences, "The answer counts the scatter."]), warns=False)]
    sentences += ['The answer is for g without it. If the scatter is real, pass noise="aleatory".']
    if known.noise is None:
        sentences.append(
            'If it is numerical, pass noise="estimate". Until then, a target counts as met only if '
            "it is met both ways."
        )
    return [Note(" ".join(sentences), warns=always and status == Status.UNDECIDED)]


def _text(estimate: Estimate) -> str:
    return f"{probability_text(estimate.pf)} ({interval_text(estimate)}; beta {estimate.beta:.2f})"


def scatter_model_notes(case: Case) -> Iterator[Note]:
    """Warn where the runs contradict the scatter that the Pf of `case` counts."""
    fits = case.known.fits
    for subsystem, margin in zip(fits.subsystems, fits.margins, strict=True):
        name, fitted, scatter = subsystem.name, margin.fitted, margin.fitted.scatter
        if scatter is None:
            if fitted.form is None and not isinstance(fitted, ArraySurrogate):
                yield Note(
                    f"Pf counts no scatter of {name}, because its surrogate passes through every "
                    "value or knows only their signs. Return a continuous margin, and let a model "
                    "of your own infer its noise."
                )
            continue
        if not case.scatter_matters:
            continue
        z = scatter.residuals.numpy(force=True)
        # The values that stand in for bounds have no residuals that could be tested.
        is_testable = len(z) >= _LEAST_RESIDUALS and fitted.window is None
        if is_testable and stats.shapiro(z).pvalue < _FALSE_ALARM:
            yield Note(
                f"The scatter of {name} is not normal: its residuals have a skewness of "
                f"{stats.skew(z):.2g} and an excess kurtosis of {stats.kurtosis(z):.2g}. Pf takes "
                "it as normal, and may be off by more than its interval. Make the source of the "
                "scatter an input, or return a margin whose scatter is nearer to normal, such as "
                "log(capacity / demand). verify needs no such assumption."
            )
        if isinstance(fitted, ArraySurrogate) and (rho := fitted.extreme.agreement()) < _CORRELATED:
            extreme = "least" if subsystem.sign > 0 else "largest"
            yield Note(
                f"The members of {name} do not scatter as one: where they compete, their residuals "
                f"have a correlation of about {rho:.2f}. Pf takes that as 1, and may be off by "
                f"more than its interval. Return the {extreme} of them as a single margin."
            )

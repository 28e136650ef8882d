"""Write a number as a field of a solver's input text."""

import math
import re

_SPEC = re.compile(
    r"(?P<align>[<>^])?(?P<flags>\+?#?0?)(?P<width>[1-9]\d*)?"
    r"(?P<style>(?:\.\d+)?[eEfFgG]|d)?"
)
# Free-format readers silently truncate longer numbers: CalculiX reads 1.234567890123456e-09 as
# 1.23. This many characters still hold 13 digits.
_FREE_WIDTH = 20
# A field that would round a number by more than this fraction is too narrow, and fails the run.
_LARGEST_FITTING_ERROR = 0.01


class NumberFormat:
    """How a placeholder's value is written.

    Args:
        spec: What follows the placeholder's colon: nothing, a bare width, or a Python format.
    """

    def __init__(self, spec: str) -> None:
        parts = _SPEC.fullmatch(spec)
        if parts is None or (parts["flags"] and not parts["style"]):
            raise ValueError(
                f"{spec!r} is not a number format. Give a width (10), "
                "or a Python format that ends in e, f, g or d (10.3e, <12.5f, 8d)."
            )
        self.spec, self.width, self.style = spec, int(parts["width"] or 0), parts["style"] or ""
        self._padding = f"{parts['align'] or '>'}{self.width or ''}"

    def text(self, value: float | str) -> str:
        """Write a number or a word, or raise ValueError if the field cannot hold it."""
        if isinstance(value, str):
            if self.style:
                raise ValueError(f"{value!r} is a word. Give no format, or only a width.")
            text = format(value, self._padding)
        elif not math.isfinite(value):
            raise ValueError(f"{value} is not a finite number.")
        elif self.style == "d":
            if not value.is_integer():
                raise ValueError(f"{value!r} is not a whole number. Use e, f or g.")
            text = format(int(value), self.spec)
        elif self.style:
            text = format(value, self.spec)
        else:
            text = format(_best_fit(value, self.width or _FREE_WIDTH), self._padding)
        if self.width and len(text) > self.width:
            raise ValueError(
                f"{text} does not fit in {self.width} characters, and would shift the "
                "columns after it. Widen the field, give fewer digits, or change the units."
            )
        return text


def _best_fit(value: float, width: int) -> str:
    """The text of at most `width` characters that is closest to `value`.

    If none is close enough, the exact text is returned, which the caller refuses as too long.
    The text always has a decimal point, since Fortran's fixed formats would imply one otherwise.
    """
    exact = re.sub(r"^(-?\d+)e", r"\1.0e", repr(value))
    if len(exact) <= width:
        return exact
    candidates = []
    for style in "fe":
        spare = width - len(_rounded(value, 0, style))
        # Rounding to no decimals may carry, as from 9.7 to 10, and change the length by one.
        candidates += [_rounded(value, n, style) for n in range(max(0, spare - 1), spare + 2)]
    close = [
        text
        for text in candidates
        if len(text) <= width and abs(float(text) - value) <= _LARGEST_FITTING_ERROR * abs(value)
    ]
    return min(close, key=lambda text: abs(float(text) - value), default=exact)


def _rounded(value: float, decimals: int, style: str) -> str:
    mantissa, _, exponent = f"{value:#.{decimals}{style}}".partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa

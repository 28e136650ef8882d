"""The package's own category of warning."""

from torchrel._base.wrapping import as_warning


class ReliabilityWarning(UserWarning):
    """A result, or something that it will rest on, needs a second look.

    A warning about a result has the same text as one of its `notes`.
    """

    def __str__(self) -> str:
        return as_warning(super().__str__())

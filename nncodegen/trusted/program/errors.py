"""The error for a number format that will not do."""


class FormatError(ValueError):
    """The number format cannot hold this controller. The message says which part does not fit."""

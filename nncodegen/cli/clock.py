"""A command's time limit runs from its start, and a verb's from its call."""

import time

START_SECONDS = 1.2
"""Loading the libraries counts towards the limit once it has taken this long."""
LEAST_SECONDS = 0.5
"""It never leaves less of the limit than this."""

_started = time.monotonic()


def start() -> None:
    """Counts from now, for a process that runs several commands."""
    global _started
    _started = time.monotonic()


def left_of(time_limit: float | None) -> float | None:
    """What remains of the command's limit for its verb."""
    if time_limit is None or not time_limit > LEAST_SECONDS:
        return time_limit
    return max(time_limit - max(0.0, time.monotonic() - _started - START_SECONDS), LEAST_SECONDS)

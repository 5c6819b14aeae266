"""The largest inputs that are accepted."""

from nncodegen.model import InputError

MOST_STATES = 32
MOST_INPUTS = 8
LONGEST_HORIZON = 100
MOST_NEURONS = 4000
MOST_INPUT_ROWS = 32
MOST_STATE_ROWS = 1024
LONGEST_NAME = 48
MOST_BYTES = 256 * 2**20


def check_size(field: str, count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(field, f"{count:,} {what}, but at most {most:,} are supported")

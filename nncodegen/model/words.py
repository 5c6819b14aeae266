"""Small pieces of English that messages share."""


def counted_noun(count: int, noun: str) -> str:
    """Such as "1 step" or "2 steps"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"

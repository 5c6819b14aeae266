"""Small pieces of English that messages share."""

from collections.abc import Mapping


def counted_noun(count: int, noun: str) -> str:
    """Such as "1 step" or "2 steps"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def listed(phrases: Mapping[str, object]) -> str:
    """Those that apply, such as "a, b and c"."""
    named = [phrase for phrase, applies in phrases.items() if applies]
    return " and ".join(filter(None, [", ".join(named[:-1]), *named[-1:]]))

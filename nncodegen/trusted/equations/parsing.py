"""Turns the text of an expression into a syntax tree, with the user's names exactly as they were declared."""

import ast
import re
import unicodedata
from collections.abc import Collection

_WORD = re.compile(r"(?<![\w.])[^\W\d][\w\u0300-\u036f]*+(?!\s*\()")
"""A name that is not called, and is no part of a number such as 1e5."""


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name)


def syntax_tree(text: str, names: Collection[str]) -> ast.expr:
    """`^` is a power. Python would refuse `lambda` as a name and take `ℓ` for `l`, so it sees stand-ins for the names.

    A word that was not declared stands for a declared name that looks the same, such as µ for μ, if there is just one.

    Raises:
        SyntaxError: It is no expression.
        ValueError: A word looks like several names.
    """
    prefix, hidden = "_" * (1 + _folded(text).count("_")), dict[str, str]()

    def stand_in(word: re.Match[str]) -> str:
        if word[0] not in names:
            return word[0]
        hidden[name := f"{prefix}{len(hidden)}"] = word[0]
        return name

    tree = ast.parse(_WORD.sub(stand_in, text.strip()).replace("^", "**"), mode="eval").body
    called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node not in called:
            alike = (
                [hidden[node.id]]
                if node.id in hidden
                else [name for name in names if _folded(name) == node.id]
            )
            if len(alike) > 1:
                raise ValueError(f"a name in it may be {' or '.join(alike)}; spell it as it is declared")
            node.id = alike[0] if alike else node.id
    return tree

"""The search for the shortest fixed-point word that keeps a certificate within a given final box."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nncodegen.arithmetic import WORD_LENGTHS
from nncodegen.model import Array, InputError
from nncodegen.prove.proof import Proof
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.rigorous.digits import upward
from nncodegen.verify.query import Budget

KEPT_LEVEL = 0.99
"""A shorter word must keep this share of the longest word's level, so that no region is traded for bits."""
GUESSES = 3
"""How many lengths are predicted from the box, before the search falls back on bisection."""


def _excess(certificate: Certificate, box: Array) -> float:
    """The largest ratio of the proved final box to the one asked for."""
    proved = certificate.implementation.ultimate_box
    return float((np.array(proved) / box).max()) if certificate.certified and proved else math.inf


def shortest_word(prove: Callable[[str, Budget], Proof], box: Array, budget: Budget) -> Proof:
    """The proof for a word length that keeps the box, where one bit less does not or time ran out.

    Each length gets a whole proof of its own. The box about doubles for each bit less, which only guides the
    choice of the next length. If the longest word is not certified, its refusal is returned.

    Raises:
        InputError: The longest word is certified, but not within `box`.
    """
    fails, keeps = WORD_LENGTHS[0] - 1, WORD_LENGTHS[-1]
    budget, watch = budget.watched()
    best = prove(f"int{keeps}", budget)
    longest = best.certificate
    if not longest.certified:
        return best
    if (excess := _excess(longest, box)) > 1:
        proved = ", ".join(upward(width) for width in longest.implementation.ultimate_box or [math.inf])
        cause = "the time limit ran out before it was proved" if watch.ran_out else "no word length keeps it"
        raise InputError("final box", f"{cause}: int{keeps} is proved only within [{proved}]")
    bits, guesses = keeps, GUESSES
    while keeps - fails > 1 and budget.remaining:
        if guesses and 0 < excess < math.inf and (excess > 1) == (bits == fails):
            guesses -= 1
            bits = min(max(bits + math.ceil(math.log2(excess)), fails + 1), keeps - 1)
        else:  # what failed was not the box, or rounding is not what sets it
            bits = (fails + keeps) // 2
        proof = prove(f"int{bits}", budget)
        found, excess = proof.certificate, _excess(proof.certificate, box)
        as_strong = longest.verdict != "exponentially_stable" or found.verdict == longest.verdict
        if excess <= 1 and as_strong and found.region.level >= KEPT_LEVEL * longest.region.level:
            best, keeps = proof, bits
        else:
            fails = bits
    if not watch.ran_out:
        return best
    notes = [
        *best.certificate.notes,
        "The time limit ended the search for the shortest word: a shorter one may do.",
    ]
    return replace(best, certificate=best.certificate.model_copy(update={"notes": notes}))

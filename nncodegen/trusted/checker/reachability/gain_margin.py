"""From the starts, the limits still hold if the gain of each input is wrong."""

from dataclasses import replace

from nncodegen.trusted.checker.argument import replay_each
from nncodegen.trusted.checker.facts import CodeKnown, Facts
from nncodegen.trusted.checker.gain_tolerated import GainTolerated
from nncodegen.trusted.checker.reachability.code import memoryless_loop
from nncodegen.trusted.checker.reachability.settling import Settled
from nncodegen.trusted.checker.reachability.to_terminal_set import StartsReached, SwitchesReached
from nncodegen.trusted.formats.certificate import GainMargin
from nncodegen.trusted.formats.claims import GainFromStarts
from nncodegen.trusted.rejection import require


def replay_gain_from_starts(claim: GainFromStarts, facts: Facts) -> GainTolerated:
    """The argument is that of `verdict`."""
    require(0 < claim.gain < 1, "the gain is out of range")
    known, wrong = facts.get(CodeKnown), Facts(facts.program)
    loop = known.loop if known else memoryless_loop(facts.program)
    wrong.add(CodeKnown(replace(loop, gain=claim.gain)))
    list(replay_each(claim.claims, wrong))
    require(wrong.get(StartsReached) is not None, "no claim is about the starts")
    require(
        wrong.get(SwitchesReached) is not None or loop.gate is None,
        "no claim is about the changes of reference",
    )
    settled = wrong[Settled]
    return GainTolerated(
        GainMargin(share=claim.gain, ultimate_box=settled.states.tolist(), error=settled.outputs.tolist())
    )

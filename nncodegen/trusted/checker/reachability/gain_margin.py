"""The limits still hold if the gain of each input is wrong. Earlier replays are run again, on that plant."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from nncodegen.trusted.checker.facts import CodeKnown, Fact, Facts
from nncodegen.trusted.checker.lyapunov.code_error import CodeBound
from nncodegen.trusted.checker.lyapunov.descent import Descends
from nncodegen.trusted.checker.lyapunov.function import Lyapunov
from nncodegen.trusted.checker.lyapunov.step import LoopStep
from nncodegen.trusted.checker.reachability.settling import Settled
from nncodegen.trusted.checker.reachability.step_code import plain_code
from nncodegen.trusted.checker.reachability.to_terminal_set import StartsReached, SwitchesReached
from nncodegen.trusted.formats.certificate import Certificate, GainMargin
from nncodegen.trusted.formats.claims import Claim, GainFromStarts, GainOnRegion
from nncodegen.trusted.rejection import at_most, require, shaped
from nncodegen.trusted.rigorous.digits import downward
from nncodegen.trusted.rigorous.dynamics import gain_corners

Replay = Callable[[Sequence[Claim], Facts], Iterator[str]]


@dataclass(frozen=True)
class GainTolerated(Fact):
    proved: GainMargin

    @property
    def sentence(self) -> str:
        where = "the starts" if self.proved.level is None else f"V ≤ {downward(self.proved.level, 6)}"
        return f"From {where}, every limit still holds if each gain is wrong by up to {100 * self.proved.share:g}%."

    def require_stated(self, certificate: Certificate) -> None:
        require(certificate.gain_margin is not None, "it states no gain_margin")
        assert certificate.gain_margin is not None
        for key, proved in self.proved:
            stated = getattr(certificate.gain_margin, key)
            if isinstance(proved, list):
                at_most(proved, shaped(stated, len(proved)), f"gain_margin.{key}")
            else:
                require(stated == proved, f"gain_margin.{key} is not the one that the proof is of")


def replay_gain_from_starts(claim: GainFromStarts, facts: Facts, replay: Replay) -> GainTolerated:
    """The argument is that of `memory_verdict`."""
    require(0 < claim.gain < 1, "the gain is out of range")
    known, wrong = facts.get(CodeKnown), Facts(facts.program)
    code = known.code if known else plain_code(facts.program, substeps=1)
    wrong.add(CodeKnown(replace(code, gain=claim.gain)))
    list(replay(claim.claims, wrong))
    require(wrong.get(StartsReached) is not None, "no claim is about the starts")
    require(
        wrong.get(SwitchesReached) is not None or not code.has_gate,
        "no claim is about the changes of reference",
    )
    settled = wrong[Settled]
    return GainTolerated(
        GainMargin(share=claim.gain, ultimate_box=settled.states.tolist(), error=settled.outputs.tolist())
    )


def replay_gain_on_region(claim: GainOnRegion, facts: Facts, replay: Replay) -> GainTolerated:
    """V is convex. So at a successor in the hull of those of the corners, it is no higher than at one of them."""
    require(0 < claim.gain < 1, "the gain is out of range")
    bound, (first, *_) = facts[CodeBound], claim.claims
    corners = gain_corners(bound.step, claim.gain, facts.program.input_range)
    require(len(claim.claims) == len(corners), "a corner has no claim")
    require(first.level <= facts[Descends].level, "its level is above the region's")
    for decrease, (controller, disturbance) in zip(claim.claims, corners, strict=True):
        is_same = (decrease.level, decrease.floor, decrease.ideal) == (first.level, first.floor, False)
        require(is_same, "the corners differ in their level or floor, or one is not of the code")
        wrong = Facts(facts.program)
        wrong.add(facts[Lyapunov])
        wrong.add(replace(bound, step=LoopStep(controller, bound.step.input_error, disturbance)))
        list(replay([decrease], wrong))
    return GainTolerated(GainMargin(share=claim.gain, level=first.level, floor=first.floor))

"""The limits still hold if the gain of each input is wrong. Either method runs its replays again, on that plant."""

from dataclasses import dataclass

from nncodegen.trusted.checker.facts import Fact
from nncodegen.trusted.formats.certificate import Certificate, GainMargin
from nncodegen.trusted.rejection import Rejected, at_most, require, shaped
from nncodegen.trusted.rigorous.digits import downward


@dataclass(frozen=True)
class GainTolerated(Fact):
    proved: GainMargin

    @property
    def sentence(self) -> str:
        where = "the starts" if self.proved.level is None else f"V ≤ {downward(self.proved.level, 6)}"
        return f"From {where}, every limit still holds if each gain is wrong by up to {100 * self.proved.share:g}%."

    def require_stated(self, certificate: Certificate) -> None:
        if certificate.gain_margin is None:
            raise Rejected("it states no gain_margin")
        for key, proved in self.proved:
            stated = getattr(certificate.gain_margin, key)
            if isinstance(proved, list):
                at_most(proved, shaped(stated, len(proved)), f"gain_margin.{key}")
            else:
                require(stated == proved, f"gain_margin.{key} is not the one that the proof is of")

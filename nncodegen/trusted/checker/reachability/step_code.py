"""Code with no memory around an uncertain plant: its real meaning, and the stability of the set point."""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array
from nncodegen.trusted.checker.facts import CodeKnown, Facts, require_same
from nncodegen.trusted.checker.layer import CheckedLayer
from nncodegen.trusted.checker.lyapunov.membership import require_inside
from nncodegen.trusted.checker.reachability.settling import Settled
from nncodegen.trusted.checker.resting import Rests
from nncodegen.trusted.checker.words import (
    checked_words,
    conversion_of,
    input_words,
    require_implementation,
)
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.reach_claims import SetPointStable, StepCode
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.reachability.contracting import NearSetPoint, extent
from nncodegen.trusted.reachability.plain_code import PlainCode
from nncodegen.trusted.rejection import Rejected, at, at_most, require, shaped
from nncodegen.trusted.rigorous.affine import Affine
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.digits import upward
from nncodegen.trusted.rigorous.network_maps import code_error, network_maps
from nncodegen.trusted.tolerance import Distances

MOST_SUBSTEPS, MOST_PARAMETER_HALVINGS = 1024, 12
"""They only bound the time that a damaged proof can take."""


@dataclass(frozen=True)
class StepChecked(CodeKnown):
    """`maps` are the network's."""

    code: PlainCode
    program: Program
    maps: list[Affine]
    rounding: Array

    @property
    def sentence(self) -> str:
        return (
            f"The {self.program.format} code cannot overflow, keeps the limits of the inputs, and is within "
            f"{upward(self.rounding.max())} of the network."
        )

    def require_stated(self, certificate: Certificate) -> None:
        require_implementation(certificate, self.program, self.program.state_scale, self.rounding)


def plain_code(program: Program, substeps: int) -> PlainCode:
    """The program in real units, once it is found not to overflow. Its starts hold the box that it tests for."""
    layers, test = (
        [CheckedLayer(layer, program.format) for layer in program.layers],
        program.required_region_test(),
    )
    require(test.box is not None and not program.projection, "it needs a box of starts and a box of inputs")
    require(0 < substeps <= MOST_SUBSTEPS, "its number of substeps is out of range")
    assert test.box is not None
    format, scale = layers[0], program.state_scale
    reads = checked_words(format, np.array([program.state_lower, program.state_upper]), scale)
    input_words(program, layers, reads)
    real, tested = [layer.in_real_units() for layer in layers], test.box.astype(float) * scale
    return PlainCode.of(
        program.controller.problem, reads.real, conversion_of(format, scale), real, tested, substeps
    )


def replay_step_code(claim: StepCode, facts: Facts) -> StepChecked:
    program, test = facts.program, facts.program.required_region_test()
    require_same(list(map(len, program.live_units)), program.controller.network.hidden, "the number of units")
    code = plain_code(program, claim.substeps)
    with at(f"{program.controller.problem.name}_in_region"):
        require_inside(code.plant, CheckedLayer(program.layers[0], program.format), code.measured, None, test)
    maps, rounding = (
        network_maps(program.controller, code.measured),
        shaped(claim.rounding, code.plant.inputs),
    )
    error = code_error(
        code.layers, maps, code.measured, np.array(code.plant.input_set.axis_limits()), code.conversion
    )
    at_most(error, rounding, "its distance from the network")
    return StepChecked(code, program, maps, rounding)


@dataclass(frozen=True)
class SetPointContracts(Rests):
    rate: float

    @property
    def sentence(self) -> str:
        rate = upward(self.rate, 6)
        return f"On the final box, every plant's loop in real arithmetic contracts by {rate} in a step.{self.ending}"

    def require_stated(self, certificate: Certificate) -> None:
        assert certificate.uncertain is not None
        at_most(self.rate, shaped(certificate.uncertain.contraction), "uncertain.contraction")
        super().require_stated(certificate)


def replay_set_point_stable(claim: SetPointStable, facts: Facts) -> SetPointContracts:
    """`contracting` has the argument. The maps are the network only on the accepted range, so the balls lie in that."""
    checked, halvings = facts[StepChecked], claim.halvings
    code, n = checked.code, facts.loop.states
    is_known = set(halvings) <= set(range(code.problem.parameter_box.shape[1]))
    require(is_known and len(halvings) <= MOST_PARAMETER_HALVINGS, "its halvings are out of range")
    factors = shaped(claim.factors, 2 ** len(halvings), n, n)
    at_most(
        (Ball(np.abs(factors)) @ facts[Settled].states).length(), 1.0, "the final box, in radii of the ball"
    )
    states = Ball(code.plant.x_eq, extent(factors))
    require(
        (code.measured[0] < states.lower) & (states.upper < code.measured[1]),
        "the ball leaves the accepted range",
    )
    if (near := NearSetPoint.on(code, checked.maps, states.radius, halvings)) is None:
        raise Rejected("an input may saturate on the ball, or too many units switch there")
    rate, end = near.ends(factors)
    require(rate <= claim.rate < 1, "the loop is not shown to contract at that rate")
    return SetPointContracts(code.problem, Distances(end, np.zeros(0)), None, claim.rate)

"""The shipped code's distance from the controller, which the later claims treat as an error at the input."""

from dataclasses import dataclass

from nncodegen.trusted.checker.facts import Fact, Facts, require_same
from nncodegen.trusted.checker.lyapunov.code import Code
from nncodegen.trusted.checker.lyapunov.region import LimitsKept
from nncodegen.trusted.checker.lyapunov.step import LoopStep
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.claims import CodeError
from nncodegen.trusted.rejection import at, at_most, require, shaped
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.digits import upward


@dataclass(frozen=True)
class CodeBound(Fact):
    """On V ≤ level, the code's loop is one of those of `step`."""

    code: Code
    level: float
    step: LoopStep
    claim: CodeError
    format: str

    @property
    def sentence(self) -> str:
        return f"The code cannot overflow, keeps the input limits, and rounds by at most {upward(self.claim.rounding)}."

    def require_stated(self, certificate: Certificate) -> None:
        code, shipped = self.code, certificate.implementation
        stated = [shipped.format, shipped.state_scale, shipped.input_scale, certificate.shift]
        scales = [
            code.layers[0].source_scale.tolist(),
            code.input_scale.tolist(),
            code.controller.shift.tolist(),
        ]
        require(stated == [self.format, *scales], "it states another format, scale or shift")
        require_same(certificate.norm, self.claim.norm, "norm")
        at_most(self.claim.rounding, shaped(shipped.rounding_error), "implementation.rounding_error")

    def step_on(self, level: float) -> LoopStep:
        """The step, once this level is found to lie where the code's error is bounded."""
        require(level <= self.level, "the code's error is not bounded on so large a level")
        return self.step


def replay_code_error(claim: CodeError, facts: Facts) -> CodeBound:
    """`code` has the argument. Its bounds on the largest level set must be within those that are claimed."""
    limits = facts[LimitsKept]
    code = Code(facts.program, limits.domain, claim)
    for index, layer in enumerate(code.layers[:-1], 1):
        with at(f"layer {index}"):
            layer.require_relu_clamps()
    rounding, error = code.errors(limits.domain, claim.proof)
    at_most(Ball(rounding).sum().upper if claim.norm == "1" else rounding, claim.rounding, "its rounding")
    input_error = shaped(claim.input_error, facts.loop.inputs)
    at_most(error, input_error, "its rounding and the effect of noise")
    step = LoopStep(facts.controller, input_error, facts.loop.unmodelled_step)
    return CodeBound(code, limits.level, step, claim, facts.program.format)

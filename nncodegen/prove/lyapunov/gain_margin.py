"""Proves that V still falls on the region with wrong gains."""

from dataclasses import replace

import numpy as np

from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.prove.lyapunov.direct_route import DirectRoute
from nncodegen.prove.lyapunov.levels import Levels
from nncodegen.prove.lyapunov.settings import DirectProof, WrongGains
from nncodegen.prove.lyapunov.step import LoopStep
from nncodegen.trusted.formats.certificate import Certificate, GainMargin
from nncodegen.trusted.formats.claims import (
    Claim,
    CodeError,
    DecreaseByCells,
    DecreaseByLifting,
    GainOnRegion,
)
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.rigorous.dynamics import gain_corners
from nncodegen.verify.query import Budget


class OnRegion:
    """On this share of the certificate's level. `claims` are the certificate's own."""

    def __init__(self, program: Program, certificate: Certificate, claims: list[Claim], share: float) -> None:
        loop, region = program.controller.loop, certificate.region
        (error,) = (claim for claim in claims if isinstance(claim, CodeError))
        self.program, self.norm, self.level = program, certificate.norm, share * region.level
        self.step = LoopStep(program.controller, error.input_error, loop.unmodelled_step)
        self.levels = Levels.of(
            InputLimitedCost(program.controller.problem.design, region.horizon, np.array(region.P)), loop
        )
        route = DirectRoute(self.step, self.levels, self.norm)
        floors = (each * self.level for each in WrongGains.FLOORS)
        self.floor = next(
            (each for each in floors if self._is_likely(route, WrongGains.CLEARLY_BELOW * each)),
            WrongGains.FLOORS[-1] * self.level,
        )

    def _is_likely(self, route: DirectRoute, floor: float) -> bool:
        route.samples.explore(self.level, DirectProof.PIVOT * floor)
        return route.samples.level(self.level, DirectProof.PIVOT * floor) >= self.level

    def __call__(self, gain: float, budget: Budget) -> tuple[Claim, GainMargin] | None:
        routes, claims = [], []
        for controller, disturbance in gain_corners(self.step, gain, self.program.input_range):
            routes.append(
                DirectRoute(LoopStep(controller, self.step.input_error, disturbance), self.levels, self.norm)
            )
            if not self._is_likely(routes[-1], self.floor):
                return None
        for route in routes:
            descent = route.descend(self.level, self.floor, budget, least=self.level).descent
            if descent is None or descent.level != self.level:
                return None
            (claim,) = descent.claims
            assert isinstance(claim, DecreaseByCells | DecreaseByLifting)
            claims.append(replace(claim, ideal=False))
        return GainOnRegion(gain=gain, claims=claims), GainMargin(
            share=gain, level=self.level, floor=self.floor
        )

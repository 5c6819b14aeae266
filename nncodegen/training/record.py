"""What a training run was asked for and what it found, as it is stored in training.json."""

import math
from typing import Literal

from nncodegen.trusted.formats.certificate import Verdict
from nncodegen.trusted.formats.document import Document
from nncodegen.trusted.rigorous.digits import percent, upward

DEFAULT_DEGRADATION, DEFAULT_DEGRADATION_FROM_STARTS = 1e-4, 0.05
"""From a box of starts, the margin to the state limits has its price."""
MID_MOVE_DEGRADATION = 0.25
"""The aim where a reference changes in mid-move, and may be held back."""

NO_GAIN = 0.005
"""A network that saves less of the cost than this is no better than saturated LQR."""

Stop = Literal["done", "stalled", "proof_limit", "size_limit", "time_limit", "interrupted"]
Goal = Literal["stability", "region", "error", "degradation", "far_field", "starts", "mid_move"]

_STOPS: dict[Stop, str] = {
    "done": "",
    "stalled": " More neurons stopped helping: rounding, disturbances or a very sharp MPC law may set the limit.",
    "proof_limit": " With this many states, the proof sets the limit: a closer fit would get a smaller region.",
    "size_limit": " No larger network is allowed.",
    "time_limit": " The time limit ended the search.",
    "interrupted": " An interrupt ended the search.",
}


def _goal(share: float | None) -> str:
    return f"{100 * (share or 0.0):.10g}%"


def _at_most(goal: float | None, found: float | None, where: str = "") -> str:
    return f"a mean extra cost of at most {_goal(goal)}{where} (it has {percent(found or 0.0)})"


class Goals(Document):
    """None is no limit."""

    max_error: float | None = None
    max_degradation: float | None = DEFAULT_DEGRADATION
    degradation_is_default: bool = True
    max_neurons: int | None = None
    max_flash: int | None = None
    hidden: tuple[int, ...] | None = None


class Candidate(Document):
    """One network. `verdict`, `level` and `proved_error` are None unless it went to the verifier."""

    hidden: tuple[int, ...]
    flash_bytes: int
    sampled_error: float | None
    """The largest error that sampling and hill climbing found. It proves nothing. None if there was no time."""
    degradation: float | None
    verdict: Verdict | None = None
    level: float | None = None
    proved_error: float | None = None
    degradation_margin: float | None = None
    """Four standard errors of `degradation`."""
    region_share: float | None = None
    """Its region over the one aimed at, as a ratio of levels. Regions of different V are compared by volume."""
    limit_usage: float | None = None
    """With a box of starts, the largest share of a state limit that its sampled runs use."""
    mid_move_degradation: float | None = None
    """With a reference, the mean extra cost where it changes in mid-move."""
    guard_rows: int | None = None
    lqr_degradation: float | None = None
    """With a guard, the mean extra cost that saturated LQR would have in the network's place."""

    @property
    def buys_nothing(self) -> bool:
        """Whether saturated LQR does as well behind the guard."""
        ours, theirs = self.degradation, self.lqr_degradation
        return ours is not None and theirs is not None and theirs < ours + NO_GAIN

    @property
    def neurons(self) -> int:
        """In the hidden layers alone."""
        return sum(self.hidden)


class Training(Document):
    format_version: int = 1
    goals: Goals
    seed: int
    stop: Stop
    missed: list[Goal]
    target_level: float
    """The largest level inside the limits on which the MPC itself was seen to lower its cost."""
    chosen: Candidate
    candidates: list[Candidate]
    """The best network of each shape that was tried, the smallest first."""
    seconds: float

    @property
    def ok(self) -> bool:
        """Whether the network is certified and meets the goals that the user set. Defaults only guide."""
        binding = {"error"} if self.goals.degradation_is_default else {"error", "degradation"}
        return self.chosen.verdict not in (None, "not_certified") and not binding & set(self.missed)

    def measured(self, cost: float | None, mid_move: float | None) -> "Training":
        """With the goals that the harness's mean extra costs miss. Those are of the shipped code, so they decide."""
        missed, chosen = list(self.missed), self.chosen
        if (
            cost is not None
            and cost > (self.goals.max_degradation or math.inf)
            and "degradation" not in missed
        ):
            missed.append("degradation")
        if mid_move is not None:
            missed = [goal for goal in missed if goal != "mid_move"]
            missed += ["mid_move"] if mid_move > MID_MOVE_DEGRADATION else []
            chosen = chosen.model_copy(update={"mid_move_degradation": mid_move})
        return self.model_copy(update={"missed": missed, "chosen": chosen})

    @property
    def worth(self) -> str | None:
        """What the network buys behind a guard, in plain words."""
        if (cost := self.chosen.lqr_degradation) is None:
            return None
        text = f"With saturated LQR in the network's place, the same guard costs {percent(cost, 2)} more than the MPC."
        if not self.chosen.buys_nothing:
            return text
        is_least = self.chosen.neurons == self.candidates[0].neurons
        return f"{text} So the network buys nothing here{', and the smallest one ships' if is_least else ''}."

    @property
    def outcome(self) -> str:
        """In plain words."""
        return self.outcome_beside(None)

    def outcome_beside(self, measured_cost: float | None) -> str:
        """In words that also fit the harness's own figure for the mean extra cost."""
        goals, doubts, mid_move = self.goals, self._doubts(measured_cost), self.chosen.mid_move_degradation
        cost = self.chosen.degradation if measured_cost is None else measured_cost
        share = min(99, int(100 * (self.chosen.region_share or 0.0)))
        size = f"about {share}%" if share else "less than 1%"
        aims: dict[Goal, str] = {
            "stability": "a proof of exponential stability",
            "region": f"a region as large as the MPC's (it has {size} of that size)",
            "error": f"a proved error of at most {goals.max_error}",
            "degradation": _at_most(goals.max_degradation, cost),
            "starts": "a proof for every start",
            "mid_move": _at_most(MID_MOVE_DEGRADATION, mid_move, " where the reference changes in mid-move"),
            "far_field": "a law that does as well as saturated LQR outside the region",
        }
        missed = " and ".join(aims[goal] for goal in self.missed if goal not in doubts)
        sentences = [f"It misses {missed}."] if missed else []
        sentences += [doubts[goal] for goal in self.missed if goal in doubts]
        if self.chosen.degradation is None and goals.max_degradation is not None and not self.missed:
            sentences = ["It misses no goal, but no run of the MPC settled, so its extra cost is unknown."]
        return (" ".join(sentences) or "It meets every goal.") + _STOPS[self.stop]

    def _doubts(self, measured_cost: float | None) -> dict[Goal, str]:
        """For goals that are not shown to be met, although a figure for them is good enough."""
        chosen, error, cost = self.chosen, self.goals.max_error, self.goals.max_degradation
        doubts: dict[Goal, str] = {}
        if error is not None and chosen.sampled_error is not None and chosen.sampled_error <= error:
            bound = (
                "none is proved"
                if chosen.proved_error is None
                else f"only {upward(chosen.proved_error)} is proved"
            )
            doubts["error"] = f"The largest error found is within the goal of {error}, but {bound}."
        if chosen.mid_move_degradation is None:
            doubts["mid_move"] = "Its extra cost where the reference changes in mid-move was not measured."
        if chosen.degradation is None and measured_cost is None:
            doubts["degradation"] = "There was no time to measure its mean extra cost."
        elif chosen.degradation is None:
            if (measured_cost or 0.0) <= (cost or math.inf):
                doubts["degradation"] = "The design had no time to measure its mean extra cost."
        elif cost is not None:
            margin = chosen.degradation_margin or 0.0
            if (chosen.degradation - margin if measured_cost is None else measured_cost) <= cost:
                doubts["degradation"] = (
                    f"Its mean extra cost is not confirmed to be within {_goal(cost)}: the design's own starts give "
                    f"{percent(chosen.degradation, 2)} ± {percent(margin, 2)}."
                )
        return doubts

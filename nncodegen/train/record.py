"""What a training run was asked for and what it found, as it is stored in training.json."""

from typing import Literal

from nncodegen.certify.certificate import Record, Verdict

DEFAULT_DEGRADATION = 1e-4

Stop = Literal["done", "stalled", "proof_limit", "size_limit", "time_limit", "interrupted"]
Goal = Literal["stability", "region", "error", "degradation"]

_STOPS: dict[Stop, str] = {
    "done": "",
    "stalled": " More neurons stopped helping: rounding or disturbances may set the limit.",
    "proof_limit": " With this many states, the proof sets the limit: a closer fit would get a smaller region.",
    "size_limit": " No larger network is allowed.",
    "time_limit": " The time limit ended the search.",
    "interrupted": " An interrupt ended the search.",
}


class Goals(Record):
    """None is no limit."""

    max_error: float | None = None
    max_degradation: float | None = DEFAULT_DEGRADATION
    degradation_is_default: bool = True
    max_neurons: int | None = None
    max_flash: int | None = None
    hidden: tuple[int, ...] | None = None


class Candidate(Record):
    """One network. The last three fields are None unless it went to the verifier."""

    hidden: tuple[int, ...]
    flash_bytes: int
    sampled_error: float
    """The largest error that sampling and hill climbing found. It proves nothing."""
    degradation: float | None
    verdict: Verdict | None = None
    level: float | None = None
    proved_error: float | None = None

    @property
    def neurons(self) -> int:
        return sum(self.hidden)


class Training(Record):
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

    @property
    def outcome(self) -> str:
        """In plain words."""
        goals = self.goals
        aims: dict[Goal, str] = {
            "stability": "a proof of exponential stability",
            "region": f"a region as large as the level {self.target_level:.4g}",
            "error": f"a proved error of at most {goals.max_error}",
            "degradation": f"a mean extra cost of at most {goals.max_degradation}",
        }
        missed = " and ".join(aims[goal] for goal in self.missed)
        return (f"It misses {missed}." if missed else "It meets every goal.") + _STOPS[self.stop]

    def to_json(self) -> str:
        return self.model_dump_json(indent=1) + "\n"

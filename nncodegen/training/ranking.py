"""Which of several networks is better."""

import numpy as np

from nncodegen.training.judge import Entry

REGION_STEP, OTHER_STEP = 0.03, 0.1
"""Networks that miss a goal by shares this close together count as equally good, so the smaller one wins."""


def rank(entry: Entry) -> tuple[float, ...]:
    """Less is better: stability, the region, the law outside it, the other goals, and only then the size."""

    def coarse(ratio: float, step: float) -> float:
        return float(np.ceil(np.log(max(ratio, 1.0)) / step))

    others = max(entry.excess["error"], entry.excess["degradation"])
    standing = 0 if entry.certified else 1 if entry.proof is None else 2
    stable, region = entry.excess.get("stability", 0.0), coarse(entry.excess["region"], REGION_STEP)
    return (
        standing,
        stable,
        region,
        float(entry.excess["far_field"] > 1),
        coarse(others, OTHER_STEP),
        sum(entry.hidden),
        entry.error,
    )


def choice(entries: list[Entry]) -> Entry:
    """The smallest of those that miss the same goals as the best, and by about as much."""
    best = min(entries, key=rank)

    def as_good(entry: Entry) -> bool:
        allowed = {
            goal: best.excess[goal] * (1 + (REGION_STEP if goal == "region" else OTHER_STEP))
            for goal in best.missed
        }
        within = all(entry.excess[goal] <= allowed.get(goal, 1.0) for goal in entry.missed)
        return entry.certified and within

    return min(filter(as_good, entries), key=lambda entry: (sum(entry.hidden), rank(entry)), default=best)


def promise(entry: Entry) -> tuple[float, float]:
    return entry.worst, entry.error

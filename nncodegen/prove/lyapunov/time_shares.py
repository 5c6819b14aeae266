"""The share of the remaining time that each step may take, where there is a time limit.

A step that usually decides the verdict gets most. One with an alternative leaves time for it, and one that is only
for the reader gets little.
"""

ERROR_ROUTE, DIRECT_ROUTE, BOUNDED_ROUTE = 0.9, 0.6, 0.6
LOWER_ERROR_LEVELS, EACH_LOWER_LEVEL = 0.7, 0.5
IDEAL_STABILITY = 0.7

SAME_MPC, MPC_DECREASE, WORST_CASE_ERROR, LOWER_RUNG = 0.2, 0.4, 0.8, 0.5
ERROR_BY_LOCAL_LAW = 0.4
"""Of the worst-case error's share. That enclosure is slow in many states, where the direct route is quick."""
REFUTED_ERROR = 0.3

LADDER_CONTRACTION, DIRECT_CONTRACTION = 0.7, 0.2
LIPSCHITZ, REFUTED_LIPSCHITZ = 0.5, 0.2
BY_CELLS, BY_LIFTING, EACH_FLOOR = 0.6, 0.8, 0.6

REPORTED_ERROR, CROSS_CHECK, OWN_SIDE_OF_CROSS_CHECK = 0.4, 0.8, 0.3
BLAME_IDEAL, BLAME_FORMAT = 0.4, 0.6


REGION_FOR_STARTS = 0.4
START_FAILURE_SECONDS = 2.0
"""At most this long is left for saying why the starts are not covered."""

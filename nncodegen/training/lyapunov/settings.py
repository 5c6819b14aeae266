"""The tuning constants of a design for the Lyapunov argument. None of them can make a certificate false."""

import numpy as np


class Sampling:
    """The teacher's samples."""

    POOL, SMALLEST_POOL, FEWEST = 24_000, 64, 16
    """The samples that all networks share. With little time there are fewer, but never fewer than these of any set."""
    SOLVES_TO_START, START_SHARE = 150_000, 0.3
    """About so many QPs are solved before the first fit. Every set shrinks until they take this share of the time."""
    TIMED_SOLVES, LABELLED_AT_ONCE = 16, 2000
    """To measure the solver's speed; and in one batch, which bounds the memory."""
    GAIN_RADIUS, WELL_INSIDE = 1e-3, 0.3
    """Shares of the linear region's radius: where the gain is read, and where the anchors and nearest samples lie."""
    ANCHOR_FRAMES, ANCHOR_IMPORTANCE = 3, 12.0
    """The anchors lie on the axes of so many random frames. They are small, so each counts many times."""
    SHAPE_SAMPLES, FLATTEST = 1000, 1e-6
    """For the covariance of the region. No variance is below this share of the largest, so that it can be inverted."""
    DECREASE_SAMPLES, DECREASE_CLOUD, FOLLOWED, DECREASE_SPREADS = 1500, 300, 10, np.geomspace(0.2, 0.01, 10)
    """The search for the lowest state at which the MPC raises the cost: samples, then clouds around the lowest few."""
    OUTWARD, WANDER, KEPT_SATURATED = 1.1, 0.35, 0.4
    """A new sample is a free one, moved outward and at random. If all its inputs saturate, it has this chance."""
    NEAR_LIMIT, KINK_SAMPLES = 0.3, 4000
    """Planned inputs above this share of a limit, at so many states, show the plane on which they reach it."""


class Outside:
    """The test of a law outside the region."""

    STATES, STARTS, FEWEST_RAYS, STATES_PER_RAY = 3000, 400, 20, 6
    """Whose inputs are compared, and from which the loop is run. A ray through the region's edge costs many solves."""
    FARTHEST = 1000.0
    """In sizes of the region, where the state limits allow it."""
    LEEWAY = 0.1
    """How far an input may lie outside the span from the linear law's to the MPC's, as a share of its limit."""
    GAIN_TOLERANCE = 0.1
    """Each term of the linear law may be off by this share. Far out, a slight turn of a plane flips an input."""
    RARELY = 0.01
    """The share of far states at which an input may miss its span by `LEEWAY` again."""
    IMPORTANCE = 0.1
    """Of a far sample. They only fence the fit."""
    CLEARLY = 1.1
    """A start counts if the linear law also converges from this many times as far."""
    MOST_STEPS, SLOWER, EXTRA_STEPS = 1500, 3, 50
    """Of the linear law. Another gets so many times the steps that it took, and these."""
    WORST_MISSES, FOLLOWED_STARTS, STATES_ON_THE_WAY, KEPT_EVERY = 100, 10, 300, 16
    """What goes back into training: the worst samples, or states from the runs of some lost starts."""
    JUST_MISSED = 1.01
    """The least figure of a law that loses a start."""


class Fit:
    """The method of Levenberg and Marquardt."""

    GROUP, UNEVEN_SPLIT = 1200, 0.1
    """Rows are split by a unit's state down to about so many, unless one part would have less than this share."""
    KNEE = 3
    """In typical misses. Past it, the loss grows with the fourth power."""
    DECAY = 1e-4
    """Keeps the weights small, so that no large terms cancel: those verify slowly and round badly."""
    LEAST_MISS = 1e-7
    """What float32 resolves."""
    FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING, SINGULAR_DAMPING = 1e-3, 3e-7, 1e4, 10
    """The least is above the rounding of a Hessian in float32. The last is the factor where it fails to factorise."""
    DAMPING_AFTER = ((1.0, 0.3), (0.4, 2.0), (0.0, 8.0))
    """Shares of a step, which are tried in turn, and the factor on the damping once each has lowered the loss."""
    MEDIAN_METRIC, MEAN_METRIC = 0.03, 1e-6
    """Shares of the Hessian's diagonal that damp every weight, so that one with no effect yet cannot jump."""
    STALLED, STALL_STEPS = 0.99, 6
    """The fit ends once this many steps leave this share of the loss."""
    DIFFERENCE_STEP, NEWTON_STEPS, RANK_TOLERANCE = 1e-6, 5, 1e-7
    """For pinning the gain at the set point."""


class Shaping:
    """How a network starts, and how it gains and loses units."""

    CANDIDATES, MOST_ROWS, RIDGE = 240, 4000, 1e-4
    """New units are scored on so many misses. The ridge keeps out one that nearly repeats a present unit."""
    MOST_LIFT = 8.0
    """A unit's bias over its range in the region. A larger one would cost too many bits."""
    FULL_RANK, LIFT_MARGIN = 1e-3, 1.02
    """The least ratio of the gain's singular values, and how much more bias a unit gets than keeps it on."""
    TURNS, PLANE_DISTANCE = (0.0, 0.1, 0.3, 3.0), (0.6, 1.0)
    """How far a new plane is turned from a known one, and the share of the way to a bad sample at which it lies."""
    SATURATED_WEIGHT, REMOVALS_TRIED = 0.02, 4
    """When a unit is removed: the weight of a sample whose inputs all saturate, and the units that are tried."""
    FEWEST_NEW_UNITS, MOST_NEW_UNITS, MOST_STAGES = 4, 100, 5
    """Of one stage of growth, after which the network is fitted again."""
    RENEWED_ONE_IN = 10
    """Of the units, in a round that moves the least useful ones."""


class Rounds:
    """One round of fitting, and what it feeds into the next."""

    SAMPLES_PER_WEIGHT, FEWEST_SAMPLES, MOST_SAMPLES = 25, 4000, 12_000
    """The time of a step grows with both the samples and the weights."""
    STEPS, STEPS_WITH_MANY, MANY_WEIGHTS = 25, 12, 400
    """Of the fit. With many weights, new witnesses are worth more than further steps."""
    MOST_WITNESSES, MOST_REFUTATIONS = 4000, 1000
    """Only the newest are kept: of the worst errors, and of each other kind of state that goes back into training."""
    CLOUD, CLOUD_SPREAD, REFUTATION_IMPORTANCE = 20, 0.1, 2.0
    """The neighbours of a prover's witness, the share of its length that they lie within, and what each counts."""
    CLIMBERS, WORST_CLIMBERS, LEAST_LUCK = 200, 20, 0.4
    """Climbs start from the worst states, and from others whose error is scaled at random down to this share."""
    CLIMBING_SPREADS, CLIMBING_TRIES = np.geomspace(0.25, 0.02, 12), 3
    """Each climber moves to the worst of so many neighbours, at each of these shares of its length."""


class Judging:
    """How far a network is from the goals."""

    COST_STARTS, SIZE_SAMPLES = 1000, 400
    """For the mean extra cost, whose default goal is small; and for the volume of a region."""
    NEARLY = 0.95
    """The share of the MPC's own level that will do, where that is below the largest: its edge has no margin."""
    BRACKET = 1.02
    """A proved error lies up to about this factor above the largest one."""
    UNMEASURED = 1e6
    """The excess of a figure that there was no time to measure."""
    PROBES, LEARNT_RISES = 4000, 5
    """States at which the cost must fall, and how many of those where it rises go back into training."""
    REGION_STEP, OTHER_STEP = 0.03, 0.1
    """Networks that miss a goal by shares this close together count as equally good, so the smaller one wins."""


class Ascent:
    """The ascent that makes a network easier for the lifted proof."""

    MOST_STEPS, MOST_WORK = 1200, 1200 * 200**3
    """The work is the steps times the cube of the lifted unknowns, which the time of a step follows."""
    SOLVER_STEPS, STEP = 12, 0.001
    """In each step, the solver takes so many of its own, and each scaled weight moves about this far."""
    NEARLY, RAISE, PATIENCE = 2.0, 1.015, 250
    """Once the inequality fails by less than so many of the solver's margins, the level is raised by this factor. The
    ascent ends after so many steps with no such rise."""
    KINK_SAMPLES, RARELY_CROSSED = 12_000, 0.002
    """A plane that a smaller share of these samples crosses gets no unit."""
    KINK_FITS, KINK_RIDGE = 6, 3
    """Those units' weights come from so many least squares, since each changes which samples saturate."""
    KEPT_DISTANCE = 0.6
    """The share of its first distance from the set point that each kink keeps."""
    OLD_GRADIENT, NEW_GRADIENT, POWER_MEMORY, LEAST_POWER = 0.7, 0.3, 0.02, 0.02
    """As in Adam: the weights of the momentum, that of the newest squared gradient, and a floor on their mean."""
    FIRST_SOLVE_STEPS, LOWER = 400, 1.5
    """The ascent starts from the first level, falling by this factor, that so many steps prove."""


class Searching:
    """The search over sizes."""

    FITTING_SHARE, PROOF_SHARE, LIFTED_PROOF_SHARE = 0.75, 0.7, 0.9
    """Of the remaining time."""
    GROWTH, LEAST_GROWTH = 3, 2
    """Each size adds a neuron for each so many, and at least these."""
    SMALL = 4
    """Up to this many times the least size, a network is too small for a lack of progress to mean anything."""
    PATIENCE, IDLE_ROUNDS, MOST_ROUNDS = 5, 4, 12
    """The search ends after so many sizes without progress or, at a given shape, so many such rounds or any rounds."""
    RENEWED_EVERY = 3
    """One in so many rounds without progress moves the least useful units."""
    SETTLING_ROUNDS, WITHIN_REACH = 4, 1.5
    """One size gets up to this many rounds, while it misses its goals by less than this factor."""
    GROWTH_PROGRESS, ROUND_PROGRESS = 0.9, 0.97
    """A larger size, or a further round, makes progress if it leaves this share of the miss."""
    DEEP_PER_STATE, DEEP_NEURONS = 2, 4
    """Two layers are tried once one makes no progress with so many neurons for each state, and these."""
    OUT_OF_REACH, FAR_OUT_OF_REACH = (2, 3.0), (4, 20.0)
    """Growth ends at so many neurons for each state if a goal is still missed by this factor: with many states, and
    with a very long plan, whose rounds are slow."""
    NOTHING_NEW = 1.1
    """A proved error within this factor of the sampled one teaches nothing."""
    LAST_PROOFS = 2
    """If no network holds, so many of the most promising are proved, and the linear law."""
    SHOWN_NEURONS, KINK_NEURONS = 16, 64
    """The most: of the larger networks that a report shows, and of one with a unit for each kink of the MPC."""

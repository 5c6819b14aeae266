"""The tuning constants of the Lyapunov argument. None of them can make a certificate false."""

import numpy as np


class DirectProof:
    """The direct route: V falls along the network's own loop."""

    MOST_NODES, CONTRACTION_NODES = 100_000, 500
    """Cells for one decrease, and for one contraction, which is retried on a smaller level and so may give up early."""
    MOST_ATTEMPTS = 30
    """Each attempt lowers the level or loosens the claim."""
    MOST_UNSETTLED = 3
    """So many searches may end with neither a proof nor a counterexample. They are the slow ones."""
    PIVOT = 0.9
    """The claimed line V⁺ = ρV + η meets the diagonal at this share of the floor."""
    CONTRACTION_LEVELS = np.geomspace(1 / 4, 4.0**-15, 15)
    """The shares of the level on which the contraction is tried, in turn."""
    WIDENINGS = (2.0, 1.4, 1.2)
    """Factors by which that ellipsoid is then grown for the lifted proof, since a higher floor leaves it more slack."""
    BACK_OFF = 0.99
    """A level that a known state refutes is lowered by this factor, and by more with each attempt."""
    TIGHT_RATE, LIFTED_RATE, LOOSE_RATE = 0.3, 0.5, 0.8
    """ρ as a share of the way from the least to the most that the samples allow. A loose one is quicker to prove."""
    FLOORS = np.geomspace(1e-8, 0.5, 60)
    """For a bounded loop: the shares of the level that are considered as its floor."""
    FLOOR_FACTORS = (1.2, 2.0, 8.0)
    """The floor that the samples suggest is tried with these factors, in turn."""
    LEAST_FALL = 1.5
    """A level must be this many times its floor to be worth a certificate."""
    NEARLY_BEST, GOOD_ENOUGH = 0.9, 0.8
    """Shares of the largest level that the samples allow: for choosing the floor, and for stopping."""


class Distance:
    """The reported distance from the MPC, and its cross-check."""

    CROSS_CHECK_SECONDS = 60.0
    """For SCIP, where the user sets no time limit. No verdict waits for it."""
    COMPARISON_SECONDS = 20.0
    """For the search's side of that comparison, which is the quicker one."""
    SCIP_TOLERANCE = 1e-5
    """As a share of the largest input limit."""


class Sizes:
    """Which proof suits a plant of some size."""

    MANY_STATES = 9
    """From here on, the branch and bound seldom settles a decrease."""
    LONG_PLAN = 16
    """With this many planned inputs, the same holds for two states fewer."""
    MOST_PLANNED_INPUTS = 48
    """Beyond this the MPC's QP is slow, so V gets a shorter horizon and there are fewer samples and cells."""
    MOST_LIFTED_UNKNOWNS = 450
    """The lifted proof factors a dense matrix of this order at every step."""
    FEWER_CELLS = (5, 20)
    """Beside the lifted proof, the search gets its cells divided by the first, or with still more states the second."""
    LEAST_SAMPLING, SLOW_SAMPLING = 0.1, 0.5
    """Shares of the usual samples: the least that is drawn, and that below which the QPs count as slow."""


class ErrorProof:
    """The paper's route: the network is near the MPC."""

    GAP = 0.009
    """The worst-case error is bracketed to this share, so that the certificate's two ends are within 1%."""
    LOWER_RUNG_GAP = 0.15
    """The same on the lower rungs, whose errors the certificate does not report."""
    MOST_NODES, REPORTED_ERROR_NODES = 400_000, 30_000
    """For the worst-case error where the proof rests on it, and where it is only reported."""
    MOST_RUNGS = 40
    """A ladder that needs more shrinks too slowly to reach the set point."""
    NEGLIGIBLE_ERROR = 1e-6
    """An error of this share of the tolerated one needs no narrower bracket."""
    STALLED = 0.9
    """The ladder ends at a rung that leaves this share of its level."""
    SCREENING_SAMPLES = 1000
    """They refute a hopeless level before any search is spent on it."""
    LOCAL_LAW_NODES, LOWER_RUNG_NODES = 40_000, 20_000
    """Cells for the enclosure by the local law, and for each lower rung. Both have an alternative."""


class BoxChain:
    """The chain of sets that ends in the final box."""

    MOST_ROUNDS, MOST_NODES = 10, 1000
    """Rounds, and cells in each. More would only make a small box smaller."""
    MOST_DOUBLINGS = 14
    """Of the number of steps that are summed one by one."""
    NEGLIGIBLE_TAIL = 1e-3
    """The sum over the steps ends once its tail is this share of it."""
    STALLED = 0.9
    """The rounds end at one that leaves this share of every half-width."""
    RESIDUAL_GAP = 0.05
    """The law's distance from a linear one is bracketed to this share."""
    RESOLUTION = 1e-11
    """A residual below this share of the inputs is lost in the search's own rounding."""
    LEAST_RADIUS = 1e-30
    """A ball needs a radius, also where nothing disturbs the loop."""
    CLEAR = 1.001
    """A ball is this much larger than it must be, so that a replay that rounds differently agrees."""
    ABOVE_FIXED_POINT = 1.01
    """The loop enters a ball in finite time only if that is larger than the one to which it tends."""
    NEGLIGIBLE_RESIDUAL = 100
    """A residual this many times below the code's error needs no narrower bound."""


class WrongGains:
    """The decrease of V with wrong gains."""

    FLOORS = 0.01, 0.1, 0.5
    """Shares of the level. V must fall to the first of them that the loop with the right gains gets well below."""
    CLEARLY_BELOW = 0.3
    """That is, to this share of it."""


class JointProof:
    """Limits on states and inputs together."""

    IDEAL_SHARE = 0.95
    """What the controller may use of such a limit in real arithmetic, beside noise. The rest is for rounding."""
    SHRINKING, MOST_SHRINKS, MOST_NODES = 0.7, 40, 5000
    """The level falls by that factor, so many times at most, until a search of so many cells proves the limits."""


class LargestLevel:
    """The largest level inside the limits."""

    TRIES = ((1e-5, 2.0), (1e-5, np.inf), (1e-3, np.inf), (1e-1, np.inf))
    """For the largest level, in turn: how far it stays below V's least value on a limit, and up to which multiple of
    that value a limit gets a tangent plane. Fewer planes make every later search quicker."""
    JOINT_SHARE = 0.9
    """Of a limit on states and inputs together, the LQR law uses at most this on the largest level."""


class LiftedProof:
    """The decrease by one matrix inequality."""

    MOST_STEPS = 1200
    """Of the splitting method, which proposes the multipliers. It converges slowly near the largest level."""
    MOST_LEVELS = 10
    """Each costs a whole solve."""
    CLOSE = 1.02
    """Levels within this factor count as the same."""


class Relowering:
    """Lowering again for a smaller domain."""

    CLEARLY_FINER = 0.9
    """A second lowering is worth a second proof if it leaves this share of the rounding."""


class MpcRate:
    """The rate γ at which the MPC's own cost falls."""

    MOST_NODES = 50_000
    """For each γ. A looser one is tried next."""
    SAMPLES, CLOUD = 2000, 100
    """Over the domain, and around the worst state so far at each of the `SPREADS`."""
    SPREADS = np.geomspace(0.3, 0.01, 12)
    """They fall, so that the samples close in on the worst state."""
    ALLOWANCES = (0.03, 0.03, 0.05, 0.1, 0.2, 0.4, 0.7, 0.9)
    """γ is tried at these shares of the way from the worst sampled ratio to 1. A looser γ is quicker to prove."""
    HOPELESS_ALLOWANCE = 0.3
    """If the search settles nothing with more than this, no looser γ is tried."""
    SLOWEST_RATE = 1 - 1e-6
    """A slower rate leaves no room for any error of the network."""


class NearSetPoint:
    """The contraction near the set point."""

    MOST_NODES, REPORTED_GAIN_NODES = 10_000, 300
    """For the network's gain where the proof rests on it, and where it is only reported."""
    BELOW_ONE = 1 - 1e-9
    """A rate must stay below 1 in a replay that rounds differently."""
    LIPSCHITZ_GAP = 0.1
    """The Lipschitz constant is bracketed to this share."""
    CLAIMED_DECAY = 0.99
    """The share of the decay that the Riccati identity promises which the Lipschitz test claims."""
    NEARLY_THROUGH = 1e-4
    """A kink within this many radii of the set point counts as passing through it."""
    LARGEST_CUBE = 0.8
    """n times the half-width of the cube on which the law must only scale, for n states."""
    STEP_SAMPLES = 2000
    """They suggest the rate to claim."""
    STEP_ALLOWANCES = (0.3, 0.5, 0.8)
    """The rate is tried at these shares of the way from the worst sampled one to 1."""
    PAPER_POWERS, PAPER_GRID = 400, np.linspace(0.05, 0.95, 19)
    """For the paper's threshold: the powers of the LQR loop, and each λ's place between its spectral radius and 1."""
    STRICTLY, LAST_BITS = 1e-6, 1e-12
    """Relative margins: to make a matrix inequality strict, and to cover a replay that rounds differently."""
    NEGLIGIBLE_LIPSCHITZ = 100
    """A constant this many times below the threshold needs no narrower bracket."""


class Reserve:
    """The time that is kept for the end of a proof."""

    SHARE, SECONDS = 0.1, 30.0
    """The routes leave this share of the time, or this long if that is less, to the steps after them."""


class Inside:
    """Ellipsoids and samples inside a level set."""

    GENTLER = tuple(4.0**power for power in range(9))
    """Factors on R, which give the linear laws that an inner ellipsoid is tried with."""
    MARGIN = 1e-6
    """The share by which an ellipsoid or a sample stays inside its level set, so that rounding cannot take it out."""
    NEWTON_STEPS, CONVERGED = 8, 1e-9
    """To move a sample on to the edge, to within that share of the level."""


class Draws:
    """The samples that choose which claims to try."""

    SAMPLES, CLOUD = 4000, 100
    """Over the domain, and around one state."""
    DECADES = 5
    """Half as many samples again are drawn towards the set point, over this many powers of ten."""
    LEARNING_SPREADS, CLIMBING_SPREADS = (0.1, 0.01, 0.001), np.geomspace(0.3, 0.003, 12)
    """The sizes of the clouds around a counterexample and on a climb, as shares of the state's length."""
    NARROWEST = 0.003
    """A claim with a margin below this share of the LQR loop's decay is too near to false to be proved quickly."""


class Tolerated:
    """The further disturbance that a certificate states."""

    USED_MARGIN = 0.999
    """The share of the successors' margin that the tolerated disturbance may use."""


class GainFit:
    """The linear law that is nearest to the network."""

    GAIN_SAMPLES = 200
    """Any gain is sound, so few will do."""


class Choice:
    """The choice among routes, Lyapunov functions and levels."""

    SMALLEST_SHARE = 1e-3
    """Exponential stability is preferred unless its region is as small as this share of a bounded one's level."""
    GRACE_SECONDS = 0.2
    """Past the time limit, for the step that is under way and for those that a certificate can do without."""
    SIZE_SAMPLES = 200
    """On the edge of a region, to compare its size with another's."""
    OWN_QUADRATIC_HANDICAP, NO_HORIZON_HANDICAP = 4.0, 1.05
    """A V that is farther from the MPC's cost must give a region of this many times the level to win."""
    CLEARLY_LARGER = 0.02
    """In the logarithm of a level."""
    LEVEL_PRECISION = 1.05
    """The bisection on the error route stops within this factor."""
    AT_SET_POINT = 1e-10
    """The share of the largest level on which the network's own gain is read."""
    EXTRA_DECAY = 0.02
    """The share of P that is added to the stage cost of the network's own V, so that it falls in every direction."""


class TimeShare:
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

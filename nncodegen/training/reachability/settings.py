"""The tuning constants of a design for the proof by reachability. None of them can make a certificate false."""


class Teaching:
    """The teacher and its runs."""

    MARGIN = 0.07
    """The share of each state limit that the teacher leaves, for the errors of the fit."""
    SLACK_PRICE = 1e4
    """Of the teacher's slack, in costs of the dearest start: it gives up its margin only where it must."""
    RUNS, LEAST_STEPS, MOST_STEPS = 120, 10, 1000
    """Of a batch from which the scales and the length of a run are taken."""
    ARRIVING, SPARE_STEPS, UNCERTAIN_STEPS = 95, 1.1, 1.2
    """A run lasts for this percentile of the teacher's, times one factor or, on an uncertain plant, both."""
    SHAKE = 0.05
    """The noise on the inputs of a sampled run, as a share of their limits. It teaches the law to recover."""
    LOST = 1.3
    """A run ends at this share of a limit, and a law that goes there is not worth tuning."""
    ODD_ENOUGH = 1e-4
    """A plant whose step is this near to its mirror image gets a mirrored law, which halves the parameters."""
    ROUNDNESS = 0.1
    """The coordinates are whitened over the runs, after this share of each state's own variance is added."""
    QUIET = 0.25
    """No hinge is on below this share of the level at which the linear law first meets a limit."""


class Moves:
    """What takes the place of those, or joins them, for a controller with a memory."""

    NEEDED, SWITCHING_RUNS, MOST_SWITCHES = 6000, 100, 1500
    """Starts and steps from rest, which every law must take; and the changes in mid-move, which it should."""
    SWITCH_SHARE = 0.5
    """Of the starts that are drawn."""
    KEPT_USAGE = 0.96
    """A change in mid-move is trained for if the teacher then uses no more than this share of any limit."""
    MARGINS_IN_ROOM = 3
    """The teacher's margin fits this many times between any equilibrium and its nearest limit."""
    ARRIVED = 0.03
    """A run has arrived within this share of the usual size."""
    QUIET, LEAST_ROOM = 0.4, 0.02
    """No hinge is on until the linear law may use this share of the room that the equilibria leave to a limit."""
    SLOW_MARGIN = 1.6
    """The slow modes are taken to go this many times as far as in the first runs, which are short."""
    LEAST_COST = 0.01
    """This share of the usual cost of a run is added to each, so that the short ones do not count most."""
    SHAPE_STEPS = 30
    """Of those first runs."""
    NEIGHBOURHOOD = 3
    """A start's neighbour lies up to this many spreads of the way to another start."""


class Robustness:
    """The search for a linear law that every plant can bear."""

    DRAWN_PLANTS, MODELS = 32, 8
    """So many plants are tested, and about so many of them serve as the model of an LQR law."""
    INPUT_PRICES = 1.0, 3.0, 1 / 3, 10.0, 0.1, 100.0, 0.01, 1e3
    """Factors on R, the least departure first."""
    KEPT_DECAY = 0.1
    """A law will do if the worst plant keeps this share of the decay that the law gives the MPC's model."""


class Imitating:
    """The samples that a law is fitted to."""

    RUNS, NEW_SAMPLES, MOST_SAMPLES = 100, 2000, 9000
    """Of one visit of the law, and in all: each sample costs a solve, and a row in every step of the fit."""
    EARLY_STEPS = 4
    """Most faults come this soon after a start, so half of the new samples do."""
    NEAR_LIMIT, NEAR_LIMIT_WEIGHT = 0.8, 3.0
    """A state past this share of a limit counts this many times."""
    LEAST_LUCK, TURNS = 0.3, (0.0, 0.5, 3.0)
    """A new hinge follows a limit of the plan whose usage, scaled at random down to this share, is largest. It is then
    turned by one of these amounts: not at all, a little, or almost freely."""


class Descent:
    """The tuning by gradients through whole runs."""

    RUNS, HARD_RUNS, UNPROVED_RUNS, POOL = 96, 32, 8, 1000
    """Of one step: fresh starts, those of the pool that come nearest to a limit, and those that troubled a proof."""
    SHORT_STEPS, SHORT_RUNS, SHORT_POOL = 6, 400, 12_000
    """Many faults show in the first few steps and only from a small part of the box, so far more runs are short."""
    FOCUS = 2.0
    """The hard starts are sorted, and drawn at a uniform number to this power, so that the worst come most often."""
    MARGIN, PENALTY = 0.03, 0.03
    """At each step within the margin of a limit, a run pays this many times the square of the share that it uses."""
    LARGEST_EXCESS = 3.0
    """Beyond this many margins, the penalty grows only in proportion."""
    STEPS_PER_ROUND = 50
    """After these, the hard starts and the metric are chosen again."""
    RATE = 0.02
    """About the root mean square by which one step changes the inputs, as a share of their limits."""
    LIMIT_RATE = 0.03
    """The rate is lowered until that change moves the next state by no more than this share of a limit."""
    METRIC_SAMPLES, METRIC_FLOOR = 3000, 1e-3
    """The floor is a share of the metric's mean, so that a parameter with no effect yet cannot jump."""
    MOST_PULL, USUAL_PULL = 20.0, 80
    """No run pulls harder than this many times that percentile. Gradients explode where an unstable plant is lost."""
    FARTHEST, CLIPPED_EVERY = 1e3, 8
    """A lost run is brought back to this size every so many steps, before it overflows."""
    STIFFNESS = 1e-5
    """On the squares of the parameters. An enclosure widens at an undecided hinge by its plane times its effect."""
    CAUTIOUS_MARGIN, CAUTIOUS_STIFFNESS, MOST_CAUTION = 1.5, 2.5, 7
    """The factors on the margin and the stiffness for each grade of caution, and the number of grades."""
    WIDEST_MARGIN, ADVERSARY_MARGIN = 0.2, 0.1
    """The vertices turn against a run that comes within the margin plus the second share of a limit."""
    CLIMBERS, CLIMBING_SPREADS, CLIMBING_TRIES = 100, (0.1, 0.04, 0.015), 3
    """So many of the worst starts each move to the worst of so many neighbours, at each of these shares of the box."""
    ROUNDS, WEIGHTS_PER_ROUND = 4, 50
    """Of one tuning. A larger law gets one more round for each so many weights."""


class Searching:
    """The search over sizes."""

    FITTING_SHARE, PROOF_SHARE = 0.5, 0.8
    """Of the remaining time. The first proof leaves some, in case it fails."""
    MOST_PROOFS = 4
    """At the end. Where so many promising laws fail, the forecast is no guide."""
    PROGRESS = 0.9
    """A size makes progress if it leaves no more than this share of the miss."""
    GROWTH_TO_SHAPE = 2
    """Towards a given shape, each fit adds one hinge and one for each so many, since no size is tuned on the way."""
    RANGE_RUNS = 300
    """From which the range of each neuron is taken."""


class Regulating:
    """The search for a controller with no memory. Its proof is forecast cheaply, so each tuning gets a forecast."""

    GROWTH, PATIENCE = 4, 3
    """Each size adds one hinge, and one for each so many. After so many sizes with no progress, the best is proved."""
    COST_STARTS = 300
    """Enough for a margin well below the default goal."""
    QUICKEST_PROOF, QUICK_PROOF, QUICK_SHARE = 0.005, 0.1, 0.6
    """A law is proved at once, in the last share of the time, if that is forecast to take a small share of the most
    work. That doubles from the first figure to the second with each law that might be proved, since tuning again often
    costs less than a slow proof."""
    FORECAST_ERROR = 2.0
    """That proof is given up after this many times as much."""
    MOST_TUNINGS = 6
    """Of one size."""
    CHEAP, AFFORDABLE = 0.25, 0.9
    """Shares of the goal for the cost, below which it pays for two grades of caution, or for one."""
    FAILED_REGIONS = 2
    """Near the set point all laws are alike, so once so many have got no region, no other would."""
    MOST_UNPROVED = 400
    """Only the newest of the starts that troubled a proof are kept."""
    VIABLE_USAGE, VIABLE_CORNERS = 0.98, 6
    """Lost starts are given up: the box is scaled until so many of its worst corners keep this share of each limit."""


class Following:
    """The search for a controller with a memory. A forecast of its proof takes longer than all the tuning."""

    GROWTH, PATIENCE, MOST_FAILURES = 3, 2, 6
    """As for a regulator. The search goes on for the last number of sizes while none keeps the limits."""
    COST_RUNS, USAGE_RUNS, LOST_RUNS = 200, 2000, 400
    """Against the MPC, which is slow; for the limits; and to find a start that no controller can take."""
    MILD_GRADES = 3
    """One of so many grades of caution gets a forecast, and then one of the rest."""
    FAR = 2.0
    """A law whose extra cost is this many times the goal gets none."""
    TIGHT, TAUGHT_RUNS = 0.975, 8
    """A law that uses more of a limit is compared with the teacher, on this many of its worst runs."""
    EFFORT_WEIGHT, HOPELESS = 0.25, 1e4
    """A proof that needs k times the fair effort misses by k to that power. An endless forecast has the second k."""

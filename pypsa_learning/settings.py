"""The constants that steer a solve, each with its reason.

Shares of cost are relative to the best plan's. Sizes are those of the scaled program, in which a
typical load is 8. None of them can make a bound false. They decide how long a solve takes, how
close a bound it proves, and which plan it ends on where the search stops short of a proof.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

# --- What counts as an answer ---

# A plan that breaks a row by more than this share of the row's scale is not called optimal.
MOST_VIOLATION = 1e-6
# Solver tolerances leave about this much of any gap unproven.
LEAST_GAP = 1e-6
# Duals belong to a plan if assets gain at most this share of the cost by leaving it at them.
MOST_FORGONE = 4e-4
# This many times the reference experience is more than any real plan builds.
ENDLESS = 1e7

# --- Presolve ---

# Running costs are nearly alike if they differ by less than this share of a unit's investment.
# That takes in PyPSA-Eur's `noisy_costs`, which would otherwise keep all vintages apart.
NEARLY_ALIKE = 2e-3
# The share of cost that levelling them may hide from the solver: no more than a descent ignores.
MOST_SURCHARGE = 2e-4
# Below this gap, what levelling hides would be too large a part of it.
LEAST_GAP_TO_LEVEL = 5e-4
# A column with a smaller range is lost in a solver's tolerances, and needs finer units.
SMALL_RANGE = 1e-4

# --- The LPs ---

# Past this many matrix entries an LP is large: an interior-point solve beats the simplex, even a
# warm one. On the benchmark's Europe that is 12 s against over 40 s.
MOST_SIMPLEX_ENTRIES = 100_000
# Beyond this, a second solve at the same time costs more in memory than it saves in time.
MOST_ENTRIES_TO_SOLVE_TWICE = 600_000
# The gap at which a large LP on the way may stop: by then its plan is feasible and its prices
# are of use. The first one only has to point the way.
ROUGH, FIRST_SLACK = 1e-3, 3e-3
# A step is only a step: the next one can make up for a loose MILP.
STEP_MIP_GAP = 1e-4

# --- The narrow LP for prices ---

# It holds the decisions that would stand if all prices moved by this many times the error in the
# members' prices. Below the first of the margins too much is held, and above the second too little.
MARGIN_PER_ERROR, NARROW_MARGINS = 4, (0.1, 0.3)
# A price counts as at least this share of the median one, as an hour of surplus may cease to be.
LEAST_PRICE = 0.3
# Prices may move by this many margins. Without a limit, HiPO stalls on one narrow LP in ten.
NARROW_REACH = 3
# The free play of a balance in which nothing flows. Without it, such prices drift by a tenth.
NARROW_PLAY = 5e-3
# Its duals are refused if the limit on prices costs this share.
# At four times as much they were 1.5% off.
MOST_PAID_FOR_BREAKS = 5e-5
# Or if the held decisions could gain this share. At two thirds of it they were 0.5% off.
MOST_FORGONE_NEARBY = 1e-3
# The gap to which it is solved. It needs no vertex.
NARROW_SLACK = 1e-6

# --- The descent ---

# A guard against a cycle. Large LPs settle in 2 to 6 steps on the benchmark's networks.
MOST_STEPS = 50
# The first LP prices each curve at its mean over this many times its capacity scale, which is
# far enough that no young technology is locked out.
FIRST_REACH = 3
# A step that is expected to gain this share of the cost will not be the last, and may be rough.
FAR = 0.03
# By how many percent a purchase is expected to rise when its price falls by one. It only
# foresees what a step will gain. What the last step did gain corrects it, within these factors.
ELASTICITY, SURPRISES = 4, (1 / 3, 10)

# --- The MILP ---

# A range of this many times the capacity scale is as wide as a solver's tolerances can serve.
WIDEST_RANGE = 1e4
# Without a plan to bound it, the curves of `create_model` end at this many times that scale.
ASSUMED_RANGE = 100
# A near-optimal run's bound takes MILPs, which the default method leaves out above this size.
MOST_ENTRIES_FOR_A_MILP = 10_000

# The segments of all curves and periods together, unless the user asks for more. On GENIE that is
# six for each, and eight take longer.
MOST_SEGMENTS_IN_ALL = 300

# --- The proof ---

# A gap says little if it is above this, and above that many times the share of the cost that
# learns. One LP at the curves' lowest prices then proves more than all cuts from near the plan.
WEAK_GAP, WEAK_TIMES_LEARNING = 0.25, 3
# Unless a gap is named, the default goes on to these, one after the other, while that is cheap.
FINER_GAPS = (1e-3, 1.5e-4)
# A model with up to this many rows is solved whole at each box, as fast as its envelope is made.
MOST_ROWS_WITHOUT_MASTER = 1000
# So is one with at most this many times the rows of its master. GENIE has twice as many, and its
# fuel reserves join all periods in one cut: 137 of those left a gap of 0.6%.
LEAST_MASTER_SAVING = 3
# A large LP of a proof may stop at this share of the wanted gap, which its cuts then lose.
SLACK_OF_GAP = 1 / 30
# An LP of the model itself counts as one small LP for this many rows.
ROWS_IN_A_UNIT_OF_WORK = 400
# Beyond this many entries without its cuts, a master LP's work grows with their square.
ENTRIES_IN_A_UNIT_OF_WORK = 25_000
# A bound follows each large LP only while that takes no more than this much work.
MOST_WORK_TO_MARK = 10
# Planes between periods that are further apart add rows, and next to no bound.
MOST_PERIODS_APART = 7
# A ramp's plane is used if it misses no more than this share of what its curve costs above the
# floor. With few periods it misses more, and splitting their boxes is quick.
MOST_RAMP_ERROR = 0.1
# The LP of a box stops when its bound passes the best plan by this share of the cost.
BEYOND_THE_PLAN = 1e-3
# Some solvers take a matrix entry of a tenth of this for 0.
FAINT_SLOPE = 1e-8
# The most rounds of LPs that tighten the first box. On GENIE the fourth gains 5% of the gap.
MOST_TIGHTENINGS = 6
# At each further box, LPs tighten this many coordinates. GENIE's tree is then 25 times smaller.
MOST_PROBED = 12
# An end is left alone if it cannot move by this share of its range.
LEAST_MOVE = 0.1
# Of the best few splits of a box, those are tried out that have not been so often before.
# Without trials, the first splits of GENIE's tree are chance, and its proof is slower.
MOST_TRIED, TRIALS = 6, 2
# A split is expected to turn all its error into bound. That counts as this much of one seen.
UNTRIED_WEIGHT = 0.3
# While the tree has fewer boxes than this, new cuts are worth a fresh, tighter start.
MOST_BOXES_TO_RESTART = 30
# On a master this small, an LP costs far less than an envelope, so every box is tightened by LPs.
MOST_COLUMNS_TO_PROBE = 150
# Such a probe needs no new envelope, and counts as this much of a master LP.
PROBE_WORK = 0.25
# Splitting at the state removes its error whole; leaning to the middle keeps both parts shrinking.
TOWARDS_STATE = 0.4
# The envelope of x M gains more from a narrower x than from a narrower M.
SPEND_FIRST = 2
# Over a wider ratio of experience than this, a chord less a tangent falls far below the cost.
WIDEST_RATIO = 1e3
# A capacity below this is not built, though an interior-point solve builds a little of everything.
UNBUILT = 0.05

# --- One period at a time ---
# How snapshots are sampled stands in modes/by_period/sampling.py.

# What is built now depends most on the next periods, so the samples of later ones are smaller.
# Each has at most the first share of the usual size, and all together the second: so a step does
# not grow with the length of the pathway.
NEAR_PERIODS, FAR_SHARE, FAR_TOTAL = 2, 0.6, 2.4
# The preview only has to point the way. Its samples are this share of the usual size, and its gap
# is the widest that leaves no specks of capacity which would pass for a purchase.
FIRST_SHARE, PREVIEW_SLACK = 0.5, 1e-4
# A curve that a plan takes less than this share of the way to `far_drivers` is still tried at its
# best price. On Italy, samples build so little hydrogen that its marginal price locks it out.
NICHE = 3e-3
# A step's large LP stops at this gap. Samples err far more, and HiPO's last iterations can fail.
STEP_SLACK = 1e-4
# A step's LP is solved again while that should gain this share of the cost, at most so often.
LEAST_GAIN_TO_REPRICE, MOST_REPRICINGS = 5e-4, 3
# A step on small LPs solves many, and this many of them give cuts.
MOST_CUTS = 12
# The last LP gives a further cut for each combination of these: the share of the loads' bill that
# a cap on prices takes, the bill that the capped prices are then scaled to, and the factor on the
# prices of limits. Chosen on Italy and the large Europe, where 60 combinations gain little more.
PEAKS_CUT, PRICE_LEVELS, LIMIT_PRICES = (0.1, 0.3, 0.5), (0.7, 0.8, 0.9, 1.1), (0, 0.6)
# How often the steps begin again, after a period has found too little left of a limit.
MOST_RESTARTS = 3
# The earlier periods then spare this many times what it lacked.
SPARE = 1.5
# Breaking a softened row by a unit costs as much as this many units of capacity.
PENALTY = 100
# Above this gap, the log says how to get a better bound.
WIDE_GAP = 0.1


@dataclass(frozen=True)
class WorkLimit:
    """Limits on a proof that do not depend on the clock, so that every run gives one answer."""

    solves: float = math.inf
    small_lps: float = math.inf


# On large LPs, a proof first tries this much on the cuts of the descent alone.
FIRST_TRY = WorkLimit(solves=0, small_lps=150)


@dataclass(frozen=True)
class Profile:
    """How a search spends its LPs."""

    tolerance: float
    """The share of cost below which a step's gain ends a descent."""
    start_tolerance: float
    """The share of cost that a given start must be able to gain, to be worth an LP."""
    spares_lps: bool
    """Whether LPs on the way are rough, prices are extrapolated, and no LP merely confirms."""
    marks_each_lp: bool
    """Whether each LP is followed by a bound, a line in the log and a checkpoint."""
    frees_memory: bool
    """Whether it pays to hand back to the system what a model or a solver has held."""
    restarts: int
    """The most further descents, each from a boom in a technology that was left unbuilt."""
    cut_margin: float
    """How far cuts aim beyond the target, as a share of the gap. With none the tree gets deep."""
    first_bound: WorkLimit
    """For the bound of a method that proves nothing itself."""


# A warm simplex step is next to free, so a search on small LPs is exact and thorough.
SMALL_LPS = Profile(
    tolerance=1e-9,
    start_tolerance=1e-9,
    spares_lps=False,
    marks_each_lp=False,
    frees_memory=False,
    restarts=8,
    cut_margin=0.5,
    first_bound=WorkLimit(solves=0, small_lps=30),
)
# Each large LP costs as much as the first, and beside it 300 master LPs cost next to nothing.
LARGE_LPS = Profile(
    tolerance=2e-4,
    start_tolerance=1e-5,
    spares_lps=True,
    marks_each_lp=True,
    frees_memory=True,
    restarts=0,
    cut_margin=0.3,
    first_bound=WorkLimit(solves=0, small_lps=300),
)


def is_large(entries: int) -> bool:
    """Whether every LP with this many matrix entries takes as long as the first, which is long."""
    return entries > MOST_SIMPLEX_ENTRIES


def further_starts(rows: int) -> int:
    """Descents from the best plan's neighbours, where an LP takes milliseconds."""
    return 30 if rows <= 2000 else 0


def needs_no_master(entries: int, rows: int, master_rows: int) -> bool:
    """Whether a proof is faster on the model itself."""
    most = max(MOST_ROWS_WITHOUT_MASTER, LEAST_MASTER_SAVING * master_rows)
    return rows <= most and not is_large(entries)


def profile_for(entries: int) -> Profile:
    """The settings for an LP with this many entries in its matrix."""
    return LARGE_LPS if is_large(entries) else SMALL_LPS


def default_work(entries: int, is_linear: bool, width: int) -> WorkLimit:
    """What `"auto"` spends on its proof: on large LPs at most about as long as the plan took."""
    if not is_linear:
        return WorkLimit(solves=min(100, 100_000 // max(entries, 1)))
    if is_large(entries):
        return WorkLimit(solves=width, small_lps=1500)
    return WorkLimit(solves=min(max(2_000_000 // max(entries, 1), 20), 500), small_lps=4000)


def further_work(entries: int) -> WorkLimit:
    """What `"auto"` adds for a finer gap than it needs: a part of what a plain solve would take."""
    if is_large(entries):
        return WorkLimit(solves=0, small_lps=200)
    return WorkLimit(solves=20, small_lps=max(entries // 50, 60))


def alternatives_work(entries: int, is_linear: bool) -> int:
    """Further solves for other local optima: on large LPs three times those of a default solve."""
    if is_large(entries):
        return 16
    return min(max((10_000_000 if is_linear else 300_000) // max(entries, 1), 30), 1000)

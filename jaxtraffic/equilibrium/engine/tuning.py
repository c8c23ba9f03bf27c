"""The engine's tuning constants. They decide how soon the gap is met, and never what counts as meeting it.

Each was chosen by timing the published networks and the jammed grids of `benchmarks/speed.py`. A step is idle
if it does not clearly lower the best gap so far. The other terms are in the glossary of the architecture.
"""

# Stopping.

# The idle steps allowed while the gap is below so many rounding errors, and then those allowed above that.
# Far above rounding error, a plateau usually ends.
PATIENCE = ((16, 3), (1e3, 20))
PATIENCE_ABOVE_ROUNDING = 120
# Above this gap the routes in use still change from step to step, so precision would be wasted.
ROUGH_GAP = 1e-4

# Choosing trees and non-tree arcs.

# An arc in use counts as cheapest if its excess cost is within this many times a trip's mean excess, which
# keeps cycles short and few. The first value is for a rough gap, and the second for a finer one.
TIE_TOLERANCE = 3, 10
# That tolerance is divided by the root of the arc's flow, relative to a typical flow plus this fraction.
# Without the fraction, a small origin could stay on a bad route without its showing in the gap.
THIN_FLOW = 0.01
# Ties can hide a route whose savings add up link by link. So each idle step multiplies the tolerance by this
# factor. The last of so many levels takes every cycle, and then the sequence starts again.
TIE_SHRINKAGE, TIE_LEVELS = 0.1, 6
# After this many idle steps, an arc with less than this fraction of the typical flow costs this many steps of
# the grid more. Only a gap well above rounding error is allowed that many idle steps.
STEPS_BEFORE_HANDICAP, NEARLY_EMPTY, HANDICAP = 24, 0.01, 16
# A non-tree arc's stake is its flow times its excess cost. The arc never waits for a later step if its stake
# exceeds this fraction of the total excess cost, divided by the number of cycles that fit in a round.
URGENT_STAKE = 0.3
# A large flow has a stake even without an excess cost of its own, as if it had this many mean excesses.
STAKE_OF_FLOW = 3
# The threshold on the stake is the best of so many levels, each this fraction of the last. It is estimated
# from one arc in this many.
STAKE_RATIO, STAKE_LEVELS, STAKE_SAMPLE = 0.7, 19, 17
# That estimate errs, so it aims to fill only this many fifths of a round.
FIFTHS_OF_A_ROUND = 4

# Tracing and merging walks. Where there are two values, they are for a city and for a region.

# A round traces this many times as many walks as it took to fill the last round's buffer of cycles.
SPARE_WALKS = 1.1
# A walk's entries are stored in chunks of this many.
CHUNK = 4, 8
# The buffers hold at most this many walks for each cycle, and one entry for every so many cells.
WALKS_PER_CYCLE, CELLS_PER_ENTRY = (2.25, 2.5), (9, 6)
# One pass of a loop takes this many entries for each lane. A region's passes keep several cores busy.
BLOCK_PER_LANE = 8, 32
# The lanes are multiplied by this, on a CPU and on a GPU. There each pass of a loop waits for the host, so
# passes must be few and long.
LANE_FACTOR = 1, 4
# Above this gap, a step stops after this many rounds, as new trees gain more than further rounds would.
FEW_ROUNDS_GAP, FEW_ROUNDS = 1e-2, 3

# Newton's method.

# The fraction of the residual that may remain. The next step's cycles will differ anyway.
NEWTON_RTOL = 0.005
# The most Newton steps, and the most Krylov steps in each: at a rough gap, and at a finer one.
NEWTON_STEPS = 3, 5
KRYLOV_STEPS = 60, 150
# After this many idle steps, those limits grow by this factor and the tolerance shrinks by its square.
STUCK_STEPS, EFFORT_WHEN_STUCK = 4, 4
# The cycles that are not at a bound are packed into vectors of one of these lengths, per arc and class. The
# first are for a city and the second for a region. Each length is compiled separately.
FREE_CYCLES_PER_ARC = (0.17,), (0.08, 0.3, 1.25)
# Cycles that share an arc overshoot there together. So the preconditioner multiplies the arc's slope by this
# power of their number, which about halves the Krylov steps to a given error.
SHARING_POWER = 0.5

# Applying the shifts, which are cut back where they would make a flow negative.

# While cutting back loses over this fraction of the gain, Newton's method runs again with this many steps.
BEARABLE_LOSS, MOST_ATTEMPTS, STEPS_OF_A_RETRY = 0.01, 4, 2
# With steep costs it can lose this many times the gain. The next run then begins from no shift.
RUINOUS_LOSS = 100
# If less than this fraction of the gain survives, the next step moves each cycle only to its cheaper side.
LEAST_SURVIVING_GAIN = 0.01

# Loading a large network.

# The origins in each group of an incremental loading, for a city and for a region, and the limits on the
# number of groups. More groups make better first flows, but each one prices the hierarchy's shortcuts again.
ORIGINS_PER_TURN, FEWEST_TURNS, MOST_TURNS = (24, 48), 8, 64
# Loading new trips on earlier routes needs several copies of the flows, so it takes this many groups in turn.
RELOAD_GROUPS = 16
# In that loading, route shares follow each vertex's inflow for this many rounds. If flows are still negative
# after the second number, all trips go on one tree.
RELOAD_FREE_ROUNDS, RELOAD_ROUNDS = 2, 50

# Sums along trees.

# A pass takes the vertices in about so many blocks, within these limits on a block's length: on a CPU, and
# on a GPU, where each block waits for the host. A block ends with its level, so a longer one is mostly empty.
TREE_BLOCKS = (64, 32, 2**13), (16, 256, 2**20)

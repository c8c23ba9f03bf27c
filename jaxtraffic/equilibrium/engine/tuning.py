"""The engine's tuning constants. They decide how soon the gap is met, and never what counts as meeting it.

Each was chosen by timing the published networks and the jammed grids of `benchmarks/speed.py`.
"""

# Progress. Idle steps allowed, by the gap in units of rounding error. Far above it, a plateau
# usually ends.
PATIENCE = ((16, 3), (1e3, 20))
PATIENCE_ABOVE_ROUNDING = 120
# Above this gap the routes in use still change from step to step, so precision would be wasted.
ROUGH_GAP = 1e-4

# Choose. An arc in use counts as cheapest within this many times a trip's mean excess cost, which keeps
# cycles short and few: at a rough gap, and at a finer one.
TIE_TOLERANCE = 3, 10
# That holds at a typical flow, and falls with the flow's root. Adding this part of the typical flow sets a
# limit, or a small origin could stay on a bad route without its showing in the gap.
THIN_FLOW = 0.01
# Ties can hide a route whose savings add up link by link. So each idle step shrinks the tolerance by this
# factor, and after this many the last of them takes every cycle and the sequence starts again.
TIE_SHRINKAGE, TIE_LEVELS = 0.1, 6
# After this many idle steps, which only a gap well above rounding error gets, arcs with less than this part
# of the typical flow cost this many steps of the grid more.
STEPS_BEFORE_HANDICAP, NEARLY_EMPTY, HANDICAP = 24, 0.01, 16
# A non-tree arc's stake is its flow times its excess cost. It never waits for a later step if that is this
# part of the whole excess cost, divided by the room for cycles.
URGENT_STAKE = 0.3
# A large flow is at stake even without an excess cost of its own, as if it had this many mean excesses.
STAKE_OF_FLOW = 3
# Thresholds on the stake to try, each this part of the last, on one arc in this many.
STAKE_RATIO, STAKE_LEVELS, STAKE_SAMPLE = 0.7, 19, 17
# The sample errs, so it aims at this many fifths of the walks that fit a round.
FIFTHS_OF_A_ROUND = 4

# Trace and merge. A round traces this many times the walks that filled the last one's room for cycles.
SPARE_WALKS = 1.1
# Pairs are for a city and for a region. A walk's entries lie in chunks of this many.
CHUNK = 4, 8
# A round has room for at most this many walks per cycle, and for an entry per this many cells.
WALKS_PER_CYCLE, CELLS_PER_ENTRY = (2.25, 2.5), (9, 6)
# A loop takes this many entries per lane in a pass. A region's passes are long enough for several cores.
BLOCK_PER_LANE = 8, 32
# Above this gap, new trees are worth more than any rounds beyond this many on the old ones.
FEW_ROUNDS_GAP, FEW_ROUNDS = 1e-2, 3

# Newton. The part of the residual that may remain, since the next step's cycles will differ anyway.
NEWTON_RTOL = 0.005
# Newton steps, and Krylov steps in each: at a rough gap, and at a finer one.
NEWTON_STEPS = 3, 5
KRYLOV_STEPS = 60, 150
# After this many idle steps, those limits grow by this factor and the tolerance shrinks by its square.
STUCK_STEPS, EFFORT_WHEN_STUCK = 4, 4
# Shorter lengths for Krylov's vectors, per arc and class: in a city, and in a region. Each takes compilation.
FREE_CYCLES_PER_ARC = (0.17,), (0.08, 0.3, 1.25)
# Cycles that share an arc overshoot there together. Its slope counts by this power of their number, which
# about halves the Krylov steps to a given error.
SHARING_POWER = 0.5

# Apply. Newton's method runs again, with fewer steps, while cutting back loses over this part of its gain.
BEARABLE_LOSS, MOST_ATTEMPTS, STEPS_OF_A_RETRY = 0.01, 4, 2
# If it loses this many times the gain, steep costs make it a worse start than no shift, so the run is new.
RUINOUS_LOSS = 100
# If less than this part of the gain survives, the next step moves each cycle only towards its cheaper side.
LEAST_SURVIVING_GAIN = 0.01

# Loading a large network. Origins per group in a city and in a region, and the range of the number of groups:
# more groups make a better start, but each pays for a pass over the hierarchy's triangles.
ORIGINS_PER_TURN, FEWEST_TURNS, MOST_TURNS = (24, 48), 8, 64
# Reloading needs several copies of its flows, so it takes this many groups in turn to save memory.
RELOAD_GROUPS = 16
# Route shares follow each vertex's inflow for so many rounds, and after so many are all given up for a tree.
RELOAD_FREE_ROUNDS, RELOAD_ROUNDS = 2, 50

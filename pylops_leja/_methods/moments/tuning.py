"""The numbers by which work on moments is planned. None can make a bar false.

A cost is a time, in units of one product. Seconds are modelled, and never measured at run time.
"""

# The cost of what is not a product.

#: The Python of a whole round takes this long, and this much more for each step of the pilot. A
#: factorisation saves that too.
PLANNING_SECONDS = 5e-3
PLANNING_STEP_SECONDS = 5e-5
#: Setting up a sample and working out the new error bar take about this long.
ROUND_SECONDS = 2e-3
#: An operator may be far slower than its model, so a round is charged at most this cost beside it.
OPERATOR_ROUND_COST = 8.0
#: Writing one probe into a block takes this long, whatever its length.
FILL_SECONDS = 3.5e-6
#: Writing a probe takes this much more for each row. In all it is 0.7 of a product with a stencil.
FILL_ROW_SECONDS = 3e-10
#: Colouring a graph costs this much for each colour.
COLOURING_COST = 3.0
#: Up to so many multiplications, waking the threads of BLAS costs more than it gains.
SERIAL_PRODUCT = 1e6

# The pilot.

#: A round takes the pilot from m steps to at least this times m, or rounds would be too many.
LEAST_LENGTHENING = 1.08
#: A round takes it to at most this times m, since the forecast of the steps is an extrapolation.
MOST_LENGTHENING = 2
#: Lengthening without a plan may take at most this share of the products that are left.
WARM_UP_SHARE = 1 / 8
#: From so many steps on, the forecast of the steps is good enough to give up on.
HOPELESS_STEPS = 256
#: Work is given up if the forecast of the steps is above this times the most that are allowed.
HOPELESS_EXCESS = 1.5
#: A Lanczos search for the ends would confirm nothing with fewer products than this.
SEARCH_BUDGET = 100
#: Once a search has confirmed the ends, this share of steps more cuts their margin from 40% to 1%.
CLOSING_STEPS = 0.25

# The split of the tolerance.

#: The shares of the tolerance that are tried for truncation.
TRUNCATION_SHARES = (0.03, 0.1, 0.2, 0.4, 0.7)
#: A truncation that must stay below a bound aims this many times lower, to save another round.
TRUNCATION_MARGIN = 1.15
#: If the budget cannot buy the tolerance, the target is raised by this factor until it can.
TARGET_RATIO = 1.3
#: A target above this share of the present error is not worth the work.
LEAST_GAIN = 0.8

# Secondary functions, such as a curve's derivative.

#: To resolve secondary functions, the work may grow to this many times that for the value.
SECONDARY_WORK = 2
#: Secondary functions may always have the products that these seconds buy, which no user notices.
SECONDARY_SECONDS = 0.1
#: `SECONDARY_SECONDS` buy at most so many products, since an operator's time is only a guess.
SECONDARY_PRODUCTS = 4000
#: A round for a secondary function aims to shrink the bracket by at most this · (tail mass + 1).
SECONDARY_REDUCTION = 8

# Levels.

#: The most colours of a level. Beyond that it takes more draws.
MOST_COLOURS = 4096
#: The ratio of one candidate's colours to the next. The cost is flat near its optimum.
COLOUR_RATIO = 1.15
#: The ratio of one degree at which levels may meet to the next. Here too the cost is flat.
DEGREE_RATIO = 1.3
#: The ratio of one Lagrange multiplier λ to the next. The time of planning grows with their number.
MULTIPLIER_RATIO = 1.7
#: The multipliers cover plans that cost between these. A dearer plan counts as unreachable.
COST_RANGE = (10, 1e7)
#: Levels are planned up to a degree of this times the pilot's steps.
EXTRAPOLATION = 8
#: If the variance above degree r is seen to fall as r⁻ᵖ, it is extrapolated with this times p,
#: since it falls exponentially in the end.
STEEPENING = 1.5
#: An operator is taken for local, so that colours can separate its couplings, if f(Q) has so many
#: eigenvalues of note. Otherwise it gets one level, since the forecast of V_l may be far too low.
LOCAL_RANK = 3000
#: An operator that is not taken for local gets at most so many colours, until one is measured.
FIRST_COLOURS = 32
#: Once there are samples, a new one is charged this share more for its first draws. It may
#: disappoint, and without the charge one would follow another.
RISK_PREMIUM = 0.4
#: The entries that a row of an operator is taken to have, until a colouring has been measured.
ROW_ENTRIES = 5.0
#: Where no grid is known, k colours are taken to lie k to this power apart: between 2-D and 3-D.
DISTANCE_POWER = 0.4

# Samples.

#: A sample grows by at most this factor before its variance is measured again.
MOST_SAMPLE_GROWTH = 8
#: So many colours keep moments of their own. The others are added up into as many groups.
GROUPS = 64
#: A first level of this many colours or more begins as a partial sample, to check the forecast.
PARTIAL_FROM = 48
#: A partial sample is two draws of so many of the colours.
PARTIAL_COLOURS = 16
#: After so many partial samples that were not taken up, more would only chase noise.
MOST_PARTIAL = 5
#: The columns that a sketch of Hutch++ may have.
SKETCH_RANKS = (4, 8, 16, 32, 64, 128)
#: The most numbers that a sketch may hold, which bounds its memory.
SKETCH_ENTRIES = 1e8
#: A sketch captures about this many eigenvectors for each column.
SKETCH_YIELD = 0.5

"""The default model's tuning constants. Only numerical guards, such as 1e-9, and sizes of work stand elsewhere.

Sales are in units of the sample's mean sale. A "week" is `TimeGrid.pace` periods, so that one value serves daily,
weekly and monthly sales. A ridge counts periods of data: with a ridge of 20, twenty periods move a coefficient halfway.

A constant that a forecast needs is the default of a field of a stored class. A saved model therefore keeps the value
that it was fitted with, and a change here affects only new fits.
"""

# Time
YEARS_KEPT = {"D": 3.1, "W": 5.1, "M": 10.1}  # how far back the model looks, by frequency
FEWEST_PERIODS_KEPT = 60  # it looks back at least this far, however short a year is
DAYS_A_WEEK, LEAST_PACE = 3.0, 0.5  # days that tell as much of a level as a week does; the same for months
HALF_LIVES = {"latest": 0.7, "quick": 2.0, "medium": 5.0, "slow": 13.0, "long_run": 52.0}  # of levels, in weeks

# Promotion effects
PROMOTION_RIDGES = {"chain": 1, "product": 40, "store": 30, "series": 50}
PROMOTION_NEWTON_STEPS = 2  # for the products' coefficients; each series then takes one step of its own
BASELINE_WEEKS = 8  # the half-life of the baseline that a lift is measured against
USUAL_WEEKS = 26  # the half-life of a covariate's usual value, on which it is centred
WIDEST_COVARIATE = 5.0  # a centred covariate is clipped at this many standard deviations
LIFT_SATURATION = 3.0  # the logarithm of the lift at which it levels off
LOGGED_SHARE = 0.99  # a covariate that is above zero this often, as a price is, is taken as its logarithm
COVARIATES_WITH_ALL_TERMS = 4  # the cost grows with the square of the terms, so later ones get only their own
SMALLEST_SHELF = 8  # product groups count as shelves if they have this many products on average
ELASTICITY_NEWTON_STEPS = 2  # further steps, without shrinkage, for the reported elasticities
LEAST_PRICE_VARIATION = 1e-4  # share of the usual variance that a product's price needs to get an elasticity

# Calendar effects
CALENDAR_RIDGES = {"chain": 3, "product": 20, "store": 20, "series": 100}
CALENDAR_LIFT_BOUNDS = 0.01, 8.0
WEEKDAY_SIZE, DAY_OFF_SIZE, MONTH_TERM_SIZE = 3, 5.0, 10.0  # scale each kind of term to about one, for the ridges
RUN_UP_DAYS = 10  # the days before a moving holiday whose trade may fall in one month or the next

# Shrinkage
PRODUCT_LEAST_WEIGHT = 0.1  # added to a product's weight for a period, as a share of the typical product's
SERIES_LEAST_WEIGHT = 0.3  # the same for a series, since a slow seller is noisier than its sales suggest

# Store and product sizes, and their regression on attributes
STORE_PRIOR_ROWS, PRODUCT_PRIOR_ROWS = 10.0, 0.1  # the rows of mean sales that a guess from attributes counts for
SIZE_ROUNDS = 2  # how often store and product sizes are fitted in turn
SMALLEST_SIZE = 0.01  # share of the mean size that is added before its logarithm is regressed
MOST_ATTRIBUTE_FLAGS = 300  # only the commonest labels and words become columns
WIDEST_ATTRIBUTE = 4  # a numeric attribute is clipped at this many standard deviations
ATTRIBUTE_RIDGES = 1e6, 100.0, 30.0, 10.0, 3.0, 1.0, 0.3  # those that are tried; the first ignores the attributes
ATTRIBUTE_FREEDOM_COST = 1.4  # above one, it guards generalised cross-validation against overfitting

# Residual factorization
RANKS, RIDGES, PLAIN_RIDGE = (8, 16, 32), (3.0, 10.0, 30.0, 100.0), 10.0  # the search's grid; the ridge without one
HIDDEN_PAIRS = 0.1  # the share of pairs that the search hides, to score the factors on cold start
SEARCH_FEWEST_SERIES, SEARCH_FEWEST_PERIODS = 40, 8  # a smaller sample is not searched on
SEARCH_SWEEPS, FIRST_FOLD_SWEEPS, LATER_FOLD_SWEEPS = 12, 10, 3  # at most; a fold goes on from the one before
SMALLEST_ROOT, LARGEST_ROOT = 0.05, 8.0  # bounds on the root of sales over size; the first is a share of its mean
COUPLING = 0.1  # the weight of the forecaster's errors in an end-to-end fit, unless it is set

# Seasonal indices
OTHER_YEARS, YEAR_DISCOUNT = 4, 0.7  # the years on each side that a period is aligned with; each further one's weight
LEAST_ALIGNED_WEIGHT = 0.4  # a period whose aligned periods weigh less says nothing of the estimates' weights
AROUND_CHRISTMAS, AROUND_MOVING, AROUND_OTHERS = (17, 9), (13, 6), (3, 3)  # days before and after that follow it
FURTHEST_HOLIDAY_MOVE = 60  # days from one year to another; beyond it, they are different holidays
# Each estimate's weight before history has tested it: if a product's stores move apart, and if they move as one.
SEASON_PRIORS = {
    "group": (0.25, 0.0),
    "product": (0.05, 0.3),
    "product_blurred": (0.05, 0.0),
    "factors": (0.0, 0.2),
    "own": (0.0, 0.4),
    "own_blurred": (0.0, 0.1),
    "peaks": (0.3, 1.0),
}
SEASON_RIDGES = {"chain": 5, "product": 50, "series": 300}
SEASON_LEAST_NOISE = 0.3  # added to a series' noise, as a share of the typical series'
LOWEST_ESTIMATE, LOWEST_INDEX, HIGHEST_INDEX = 0.02, 0.05, 50.0  # bounds on one estimate, and on their weighted sum
PEAK_MOVES, LOWEST_PEAK = 5, 0.3  # a peak is this many usual moves above the year's level, and at least this share
BLUR_WEEKS = 1.5  # the half-life over which the blurred estimates are smoothed
DRIFT_WEEKS = 4  # the levels follow slower changes than this, so the estimates are judged on quicker ones
PRODUCT_SEASON_PRIOR, SERIES_SEASON_PRIOR = 0.02, 0.05  # in periods; they decide where aligned periods have no rows

# Levels, members and series features
FALLBACK_ROWS = 0.1  # a level with fewer recent rows than this follows the next slower one
SHRINK_ROWS, SHRINK_ROOT_ROWS = 2, 10  # the rows that store size times product size counts for in the shrunk levels
REACH = 1.5  # standard deviations by which a borrowed level or a correction may depart from a series' own
TREND_DAMPING, TREND_LIMIT = 1 / 8, 0.7  # in years, the history that halves a slope; the largest log change ahead
LEAST_SCALE = 1e-3  # of a series' errors, so that a series of zeros has one too
LONGEST_RUN_WEEKS, PEAK_WEEKS, LAG_WEEKS = 26, 13, 4  # features: the cap on counts, a peak's window, the longer lag

# Cross-validation
SAMPLE_CELLS = 1_500_000  # the size of the driver's sample
HOLDOUTS = 3  # the back-to-back folds that test the corrector and calibrate the intervals
FEWEST_FOLDS, MOST_FOLDS, FOLD_CELLS = 12, 30, 20_000_000  # their count follows from the cells of history in them all
FOLD_STEPS = {"D": 9, "W": 2, "M": 1}  # periods between origins; nine days visit every weekday
FEWEST_PERIODS, FIRST_ORIGIN_PART = 2, 6  # a fold needs this many periods, and one in this many of all
FOLD_HALF_LIFE_WEEKS = 40  # errors of this age count half

# Forecast combination
COMBINATION_SHRINKAGE = 0.25  # towards the prior weights, as a share of how much the members typically disagree
PRIOR_CELLS, PRIOR_PERIODS = 30.0, 40.0  # what the prior weights count for, and the belief that weights add up to one
ERROR_CAP, RELATIVE_ERROR_CAP = 2.0, 2  # typical errors beyond which one counts by its size; the cap in "typical"
SMALLEST_CELL = 0.05  # added to a cell's or a series' size where errors are weighed against it
NEIGHBOUR_HORIZON_WEIGHT = 0.25  # how much a horizon learns from one that is e times nearer or further

# Corrector
CORRECTOR_CELLS, CORRECTOR_FEWEST_CELLS = 300_000, 1500  # that it is trained on, over all folds
SAMPLING_POWER = 0.75  # a cell's chance of being among them grows with this power of its series' size
SIZE_POWER = 1.2  # of a cell's weight; at 2 the loss is squared error in sales, which the largest series would steer
RATIO_FLOOR = 0.1  # share of a series' scale that is added to forecasts before their ratios are taken
LARGEST_CORRECTION = 3.0  # in units of a cell's expected error
UNTESTED_SHARE, SHARE_RAMP = 0.5, 3  # of the correction that is applied without evidence; at most this times its worth
NETWORKS, HIDDEN_WIDTHS = 3, (64, 32)  # the networks that are averaged, and the sizes of their hidden layers
BATCH, EPOCHS, FEWEST_STEPS, LEARNING_RATE, WEIGHT_DECAY = 512, 3, 100, 0.004, 0.7  # of AdamW
LARGEST_INPUT, LARGEST_ERROR = 5.0, 5.0  # in standard deviations, at which inputs and errors are clipped
LEAST_INPUT_SPREAD, RAMP_CORNER = 0.02, 0.01  # added to an input's deviation; how round the activation's corner is

# Cold start
FACTOR_SHARE, FACTOR_CAP = 0.25, 2  # the factorization's share in a new pair's level, and its cap in times the rest
RECENT_PRIOR_SALES = 0.05  # a product whose recent sales are far below this keeps its long-run size
AFFINITY_RANK, AFFINITY_ROUNDS = 8, 6
AFFINITY_OFFSET, AFFINITY_BOUNDS = 0.2, (0.01, 20.0)  # added before the logarithm, so that zeros are no outlier
AFFINITY_HALF_ROWS, AFFINITY_SIZE_POWER = 3, 0.25  # a pair's weight is half at these rows, and grows with its size

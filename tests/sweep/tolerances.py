"""Every tolerance of the sweep, each with its reason. A check that is not here is exact.

A tolerance that was wrong changes in a commit of its own. None is widened to let a seed pass.
"""

# Luck.

#: Standard errors by which a figure may miss. A thousand seeds make about 100,000 such tests, and
#: chance passes 4.5 errors 7 times in a million.
CLEAR_ERRORS = 4.5

# Rounding.

#: For a figure that should be exactly 0, or inside its own interval: a few sums of floats.
ROUNDING = 1e-9
#: For one against NumPy's or scikit-learn's own, which add in other orders: `np.isclose`'s default.
BY_HAND = 1e-5
#: A score this near the cut-off, relatively, may fall on either side: a rule's own slack is 1e-10.
AT_THE_CUT_OFF = 1e-9
#: Points run from 0 to 100, and a scorecard's table gives them between its lines.
POINTS = 1e-6
#: Contributions add up to the score within this share: a Shapley value sums up to 512 differences.
SUM_OF_CONTRIBUTIONS = 1e-7
#: The share of the largest score or contribution that is lost in the last digits of a float.
LAST_DIGITS = 1e-12
#: Distinct scores within this share of each other should have tied. Among fewer than so many they
#: do not come so near by chance, unless they are probabilities this near to 1.
NEAR_TIE, FEW_DISTINCT_SCORES, NEARLY_CERTAIN = 1e-13, 1_000, 1e-6
#: A page rounds to half of its last digit, and a float to a little more.
HALF_A_DIGIT = 0.501

# Accuracy on new rows.

#: Each fitted parameter costs 1 / n of the squared error, and may cost twice that by bad luck.
COST_OF_A_PARAMETER = 2
#: The calibration and the search for terms cost about as much as so many more.
HIDDEN_PARAMETERS = 10
#: Errors of the new rows' own luck that come on top of that cost, which is already generous.
ERRORS_OF_NEW_ROWS = 3
#: A score is calibrated by a line of few pieces, which leaves this share of the outcome's spread.
MISCALIBRATION = 0.03
#: A score that warns of near ties is calibrated only where those within this share of its spread
#: are taken together. Any other score gets no such allowance.
WARNED_TIE_WIDTH = 0.1
#: Where a stretch has nearly one outcome its own error vanishes, so this share still counts.
LEAST_SHARE_OF_THE_ERROR = 0.5
#: A side of a cut-off with under this share of the people has too few for a normal error.
LEAST_SIDE = 0.01
#: A fit stops just short of its optimum, so people within this share of the mean outcome's standard
#: error of a cut-off may change sides in a disguise.
SHORT_OF_THE_OPTIMUM = 0.1

# The true rank gap.

#: It is *far over* the stated one past both this factor and this margin. Less than that is the
#: usual error of a fit on a thousand rows.
FAR_OVER_FACTOR, FAR_OVER_MARGIN = 1.5, 0.02
#: From so many rows on, at most this share of scores may be far over with no warning that names the
#: variable at fault. Some graphs lack an edge on purpose, and few rows cannot always show that.
LARGE_TABLE, MOST_SILENT = 1_000, 0.03
#: A variable is at fault if its true twins raise the gap by this share of what the worst one's do.
#: Two variables are often wrong together.
SHARE_OF_THE_FAULT = 0.25
#: A refusal is wrong if a simple score is within the budget even at this factor, and with so many
#: times 1 / sqrt(n) added: an expert's fitted effect may be there where the true one is not.
WELL_WITHIN_FACTOR, WELL_WITHIN_ERRORS = 1.5, 3
#: After a refusal, a budget this many times the least gap found must be met, on other twins.
RAISED_BUDGET = 1.5

# Budgets, and columns with no effect.

#: Under a larger budget, a rank correlation on new rows may be less by this over sqrt(n): its own
#: standard error on the n training rows, by which the learner chose.
WORSE_UNDER_LARGER_BUDGET = 1.0
#: An idle column counts if it has this share of the score's standard deviation. Learning names one
#: from 0.25, on its own rows and before calibration.
IDLE_SHARE = 0.35
#: From so many errors, a column's chance effect is taken to be one that no learner could doubt.
CHANCE_EFFECT = 2.0

# Atoms and interactions of three parents, on 5,000 rows.

#: With `protected=`, an audited gap is within this share of the true one, as docs/results.md says.
FITTED_GAP_SHARE = 0.25

# Hidden causes, on 10,000 rows.

#: A gap is within this share of the true one, or this margin: the fit's error, and the luck of the
#: 2,500 audited rows.
HIDDEN_GAP_SHARE, HIDDEN_GAP_MARGIN = 0.12, 0.015
#: A traced part is within this share of the disparity, beyond the table's own luck.
HIDDEN_PART_SHARE = 0.1
#: The note on long tails comes at a fitted share of 0.1. The true share then has at least the first
#: of these, and without the note at most the second: fitted tails are rough.
LEAST_IN_NOTED_TAILS, MOST_IN_SILENT_TAILS = 0.04, 0.2

# Disputes.

#: On sound graphs, `compare_experts` may refute something in this share of tables.
MOST_REFUTED = 0.05
#: The side that leads changes at least this share of the decisions that any side does, and a stated
#: share is within this factor of the true one. Beyond the table's own figure for noise, this margin
#: comes on top: two scores are learned, each with its own luck, and judged on other people.
SHARE_OF_THE_STAKE, STAKE_MARGIN = 0.5, 0.03

# Disparities.

#: How often intervals at a confidence of 0.9 hold. Under the first they flatter a figure, and over
#: the second they are needlessly wide.
LEAST_COVERAGE, MOST_COVERAGE = 0.84, 0.96
#: From so many tables of one size on, coverage must lie in that range with no allowance. Its own
#: error is then under 0.02, so intervals that hold 80% or 99% of the time fail.
TABLES_TO_JUDGE_COVERAGE = 120
#: On fewer tables, it may be short by so many errors of their luck, and too wide goes unseen.
ERRORS_OF_FEW_TABLES = 2.5
#: People's mean gain may miss their group's by this share besides their luck and that of their
#: shared draws: real people's noise is not quite the fitted noise.
MEAN_GAIN_SHARE = 0.05
#: Errors by which it may miss the true mean gain. These add up two fits' errors, and so are large.
ERRORS_OF_A_MEAN_GAIN = 4

# One person's effect of a policy.

#: Under the true equations, it may miss by so many of its stated Monte Carlo errors. They come from
#: 8 runs, and Student's t passes this about once in 100,000 times.
ERRORS_OF_ONE_PERSON = 11
#: But in the root mean square over a seed's people, by only so many. People share their draws, and
#: so their luck.
ERRORS_OF_ALL_PEOPLE = 4
#: The simulator's own answer comes from draws too, and is this exact, as a share of the outcome's
#: spread.
ERROR_OF_THE_TRUTH = 0.002
#: A stated error is at most this share of that spread, or it would excuse anything.
LARGEST_STATED_ERROR = 0.1
#: Under a fitted model, people's figures miss in the root mean square by at most this share of the
#: true ones, since the fit is not of the simulator's form; and by so many errors of an effect.
FITTED_EFFECTS_SHARE, ERRORS_OF_A_FITTED_EFFECT = 0.25, 3

# Recourse.

#: Of all who follow a plan with a chance of 0.9, this share must truly pass. The chance is under a
#: fitted model, and the cheapest plan lies nearest to the cut-off, where an error of the fit tells.
LEAST_ADVICE_THAT_PASSES = 0.85

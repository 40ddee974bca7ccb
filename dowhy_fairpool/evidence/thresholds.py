"""The constants that decide what a check finds, and what is warned of."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class CheckingThresholds:
    """Changing one changes a finding, a floor or a caveat."""

    # Significance

    #: Standard errors from which a difference is not put down to chance.
    clear_errors: int = 3
    #: The same for a Monte Carlo error, which 20 runs estimate roughly.
    clear_monte_carlo_errors: int = 4
    #: Standard errors in half of a 95% interval.
    z_95: float = 1.96
    #: The same for 90%: a smaller disparity may be sampling error.
    z_90: float = 1.645
    #: The chance of any false finding, over all experts and tests.
    family_alpha: float = 0.005
    #: Below this adjusted p-value, differences are ranked by size instead.
    clear_p_value: float = 1e-5

    # Sample sizes

    #: Larger tables are checked on a random sample of this size.
    max_rows: int = 20_000
    #: A protected group is compared with the others from this size.
    min_group_rows: int = 20
    #: Rows needed for any check: two such groups.
    min_rows: int = 2 * min_group_rows
    #: Rows on each side of a cell in a chi-square test.
    min_cell_rows: int = 5
    #: A smaller group's figures would reveal its members' decisions.
    min_rows_to_show: int = 5
    #: A smaller group's selection rate counts only if it clearly differs.
    min_rows_to_count: int = 30
    #: A protected number with more distinct values is cut into bands.
    max_discrete_values: int = 10
    #: Rows on which a predictor is tried, to see what it reads and returns.
    probe_rows: int = 1_000
    #: People simulated to orient a score, or to measure a proxy.
    simulated_people: int = 2_000
    #: Outcomes needed to tell which label a score rises with.
    min_rows_to_orient: int = 30
    #: Twins compared with the rows: enough to show one impossible twin in fifty.
    twins_to_check: int = 6_000
    #: Bootstrap refits behind an upper bound. Student's t allows for so few.
    refits_for_bound: int = 10
    #: Bootstrap refits behind the interval of a disparity.
    refits_for_interval: int = 20
    #: Posterior draws a row in a refit, which gives only a mean over all rows.
    draws_in_refits: int = 4
    #: Posterior draws a row under each assumption that `sensitivity` tries.
    draws_in_sensitivity: int = 8
    #: Past this many rows, a mean over them gets no more posterior draws in all.
    rows_with_all_draws: int = 2_000
    #: People simulated for a world that cannot explain the real rows.
    people_in_simulated_world: int = 6_000

    # The misfit that a bound counts: the variance of a twin's normal noise about the person's

    #: The prior mean of an irregular misfit, and its largest size. They were chosen on
    #: worlds grown from real tables, as was the next.
    usual_misfit: float = 0.06
    max_irregular_misfit: float = 0.09
    #: The share of it that shows between protected groups within coarse cells of the parents.
    share_of_misfit_in_cells: float = 0.1
    #: A rare label's rows count as showing at least this share of a shift in their noise.
    min_share_of_a_shift: float = 0.05

    # Findings on experts

    #: By check, the effect size below which a finding is ignored.
    min_finding_sizes: tuple[tuple[str, float], ...] = (
        ("missing edge", 0.08),
        ("unequal noise", 0.1),
        ("impossible twins", 0.02),
        ("impossible rows", 0.02),
        ("missing cells", 0.05),
        ("doubtful order", 0.05),
    )
    #: Variables whose pairs and triples define the cells of a test.
    max_crossed_variables: int = 5
    #: Categorical variables that stratify a test, beyond the separating set.
    max_extra_strata: int = 4
    #: A target with less residual variance shows only the error of the fit.
    min_residual_share: float = 0.01
    #: A smaller difference in missingness may come from shared causes.
    min_missingness_by_parent: float = 0.25
    #: How far an ordinal scale's spread may differ between groups.
    max_scale_stretch: float = 0.3
    #: A cut of an ordinal scale with fewer people on one side is ignored.
    min_share_beyond_cut: float = 0.03
    #: The group difference from which an unmodelled column is warned of.
    min_kept_difference: float = 0.05
    #: A world that finds more rows impossible is measured on simulated people.
    max_impossible_share: float = 0.02
    #: The share of a protected variable's variance from which proxies are warned of.
    min_proxy_r_squared: float = 0.2

    # Claims of independence

    #: The chance of any false refutation, over all experts and claims, where the fits are right.
    independence_alpha: float = 0.02
    #: The share of residual variance that a link must explain: a partial correlation of 0.1.
    min_gain_to_refute: float = 0.01
    #: The ridge penalty of that regression, which keeps a rare label from drowning the others.
    independence_penalty: float = 5.0
    #: A number enters it as a polynomial of its percentile, of this degree.
    degree_tested: int = 4
    #: So many of a variable's labels enter it, the commonest.
    max_labels_tested: int = 30

    # The stakes of a dispute

    #: People on whom every side's gaps are measured.
    people_in_a_quick_look: int = 2_000
    #: Noise draws with which a pool that is not learned scores them under every side.
    draws_in_a_quick_look: int = 500
    #: A pool is made again without one of so many folds of the rows.
    n_folds: int = 4
    #: That is done for so many of the folds. Their differences show what is noise.
    runs_per_side: int = 2

    # Repeated people

    #: A column can identify people if it has this many distinct values.
    min_distinct_ids: int = 50
    #: It must also have at most this many repeats a value, on average.
    max_rows_per_id: int = 50
    #: Fewer repeats than this share of the rows hardly narrow a bound.
    min_repeated_share: float = 0.2
    #: Rows with one value must change group this many times less than by chance.
    id_purity_factor: int = 20

    # The floor

    #: Comparable rows needed for a floor.
    floor_min_rows: int = 100
    #: Only this many groups are compared, the largest.
    floor_max_groups: int = 12
    #: Groups that a continuous protected variable is cut into.
    floor_bands: int = 3
    #: How far a floor must exceed a rank gap to contradict it.
    floor_min_excess: float = 0.005
    #: Positivity: the least propensity of a group, relative to its overall share.
    floor_min_overlap: float = 0.1
    #: Rows of a group from which boosted trees join its outcome regression.
    floor_min_rows_for_trees: int = 500
    #: With more numeric covariates, each gets only a linear term.
    floor_max_splines: int = 20
    #: Numeric covariates whose pairwise products are included.
    floor_max_interacting: int = 6

    # Scores and decisions

    #: Models in float32 vary with the batch, by this share of their scores' range.
    float32_tolerance: float = 1e-4
    #: A cut-off that selects this share decides next to nothing.
    nearly_all: float = 0.99
    #: Ties that move the share selected further make two scores hard to compare.
    max_tie_shift: float = 0.02
    #: Two shares selected that differ by more are noted, or warned of in a rule.
    max_share_difference: float = 0.05
    #: A limit on the impact ratio is of the shares within this of the one that it was stated for.
    max_share_shift_for_ratio: float = 0.1
    #: Under other weights, a gap breaks its budget once it is this many times as large.
    budget_tolerance: float = 1.2

    # Rules

    #: The smallest reference, and the smallest batch that is checked for drift.
    min_batch_rows: int = 20
    #: A smaller reference is warned of.
    ample_reference_rows: int = 100
    #: The population stability index from which a column has drifted.
    drift_min_psi: float = 0.1
    #: The chance that a sound batch is flagged.
    drift_alpha: float = 0.01

    # Disparities and policies

    #: Outcomes needed in each group for an observed disparity.
    min_outcome_rows: int = 5
    #: A model is refuted only if it misses the observed disparity by this share.
    min_relative_miss: float = 0.1
    #: Where a group lacks more of its outcomes, the rest cannot refute a model.
    max_missing_outcomes: float = 0.02
    #: The share of outcomes, at each end, that counts as the tail.
    tail_share: float = 0.01
    #: Tails with this share of an effect are noted. Normal noise has 0.01, pay up to 0.08.
    noted_tail_effect: float = 0.1
    #: Tails with this share of an effect are warned of.
    warned_tail_effect: float = 0.2
    #: A trace notes if this share of a group has values so many times rarer in the other.
    noted_share_apart: float = 0.2
    poor_overlap_ratio: float = 10.0


CHECKING = CheckingThresholds()

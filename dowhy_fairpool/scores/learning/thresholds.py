"""The constants that decide which score is learned, and what is said of it."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class LearningThresholds:
    """Changing one changes a learned score or its caveats, but no saved one."""

    # Rows

    #: People simulated when there is no data.
    simulated_rows: int = 40_000
    #: Complete rows needed to learn.
    min_rows: int = 10
    #: With fewer complete rows, imputed ones are used to calibrate and check.
    min_complete_share: float = 1 / 3
    #: Missing cells from which a missing indicator gets its own effect.
    min_missing_for_effect: int = 20
    #: An indicator gets none if missingness differs by group at this level.
    missingness_p_value: float = 0.02
    #: The least such difference. Both are far laxer than for a warning.
    missingness_difference: float = 0.01
    #: A more skewed target is fitted as normal scores.
    max_skewness: float = 1.5
    #: So is one with more excess kurtosis.
    max_kurtosis: int = 6

    # Twins

    #: Rows whose twins are fitted against, and as many held out.
    max_rows_with_twins: int = 8_000
    #: With many protected settings, fewer rows are used, for about this many twins.
    max_twins: int = 24_000
    #: That leaves at least this many rows.
    min_rows_with_twins: int = 1_500
    #: With fewer rows to measure on, simulated people stand in.
    min_held_out_rows: int = 15
    #: Posterior draws a row when fitting, which averages over many rows.
    draws_to_fit: int = 2
    #: Posterior draws a row when measuring, which decides.
    draws_to_measure: int = 8
    #: Bootstrap refits that are fitted against. Others give the bound.
    refits_to_fit: int = 6

    # The basis

    #: Optional blocks are added while there are this many rows for each weight.
    rows_per_weight: int = 40
    #: They are added up to this many weights.
    max_weights: int = 500
    #: The largest optional spline, in columns.
    max_spline_size: int = 6
    #: The ridge penalty of an optional block that reads a protected variable.
    protected_penalty: float = 10.0
    #: That of any other optional block.
    optional_penalty: float = 30.0
    #: Under a constraint, a number with this few values gets a knot at each.
    max_values_as_knots: int = 16
    #: Otherwise it gets at most this many.
    max_knots: int = 12
    #: The ridge penalty of its linear part, which is nearly free.
    linear_penalty: float = 0.02
    #: That of each segment's departure from the line.
    segment_penalty: float = 2.0
    #: The bends that a descendant may take for a budget's sake, beyond those that the rows show.
    bends_for_budget: int = 3

    # The closed form

    #: Each step of its path keeps this share of the rank gap.
    path_step: float = 0.6
    #: The path ends at this rank gap.
    path_end: float = 0.003
    #: The search starts at this multiple of the gap that it aims at, before weights begin to tie.
    start_gap: float = 1.5
    #: Twins a world that it, and the screening of candidates, go by.
    sampled_twins: int = 8_000
    #: Those are of at least this many people.
    min_sampled_people: int = 300
    #: And of at most this many.
    max_sampled_people: int = 3_000
    #: A candidate is measured if its screened gap g is under budget + this * sqrt(g / people).
    screening_errors: float = 2.0
    #: Rows on which candidates' accuracy is compared.
    max_rows_to_compare: int = 12_000

    # The search

    #: Rounds of the augmented Lagrangian method.
    max_rounds: int = 9
    #: The rounds that most searches take.
    usual_rounds: int = 4
    #: Optimiser steps in the first round.
    first_round_steps: int = 60
    #: Optimiser steps in each later round.
    later_round_steps: int = 30
    #: The penalty on log(gap / limit), in units of the loss that the features save.
    constraint_weight: float = 3.0
    #: The share of the allowed gap that the search aims at.
    gap_aim: float = 0.99
    #: The same for the rank bias.
    bias_aim: float = 0.8
    #: It stops once this share of the allowed gap is used.
    gap_reached: float = 0.97
    #: It aims at this multiple of the least impact ratio allowed.
    ratio_aim: float = 1.015
    #: It stops once the ratio is under this multiple.
    ratio_reached: float = 1.04
    #: The width of a smooth cut-off, in standard deviations of the score.
    cut_off_width: float = 0.15
    #: The share of a feature's largest allowed effect that it aims at.
    effect_aim: float = 0.9
    #: With three or more labels, the weight of miscalibration in the loss.
    calibration_weight: float = 8.0
    #: The kernel width of smooth percentiles, in standard deviations of the score.
    rank_bandwidth: float = 0.06
    #: Shrinking aims this far below a mean gap, which is not quite linear in it.
    shrinking_margin: float = 0.998

    # Simple scores

    #: A feature with this few values is cut at each.
    max_cut_values: int = 12
    #: Terms that are tried as additions, those of the features that matter most first.
    max_candidate_terms: int = 50
    #: Forward selection runs within gaps that each are this many times the last.
    ladder_step: float = 1.15
    #: It adds at most this many terms within each.
    terms_per_step: int = 2
    #: A term must raise the gain over a constant by this factor.
    min_term_gain: float = 1.02

    # Calibration

    #: Segments of the piecewise-linear calibration map.
    max_segments: int = 10
    #: The map may jump beside a cluster of scores that has this share of the people.
    min_cluster_share: float = 0.04
    #: A cluster also needs this many rows.
    min_cluster_rows: int = 30
    #: The prior SD of its slope on a standardised score. It keeps a perfect fit finite.
    slope_prior: float = 10.0
    #: The prior SD of a segment's rise, as a multiple of that slope or of 1.
    segment_prior: float = 0.5
    #: A segment keeps this share of the slope, so that ranks are kept.
    min_segment_slope: float = 0.05
    #: Shrinkage for overfitting takes at most this many errors off the slope.
    max_shrinkage_errors: float = 1.5
    #: It leaves at least this share of the slope.
    min_shrinkage_factor: float = 0.5

    # Choosing the result

    #: Finished scores that are checked, at most.
    max_candidates: int = 40
    #: The search's gain counts this many times: the best of many others is partly so by luck.
    search_preference: float = 1.015
    #: So many runners-up are kept in forward selection, and compared once they are calibrated.
    shortlist: int = 6
    #: A score that must be shrunk to a mean gap counts with this share of its accuracy.
    shrunk_gain_share: float = 0.9
    #: The guarantee is given up for this share of its error, or a significant gain.
    min_gain_over_fair: float = 0.02
    #: A fault must be this share of the outcome's SD, which covers Monte Carlo error.
    min_fault_size: float = 0.02
    #: In the check of calibration, scores within this share of their SD count as tied.
    tie_width: float = 0.1
    #: Near ties are warned of where splitting them leaves this error, as a share of the outcome's
    #: SD. It is twice a fault's size, so that a score which only just passes gets no warning.
    min_near_tie_error: float = 0.04

    # Turned and inflated features

    #: A feature's own effect is clear at this level, which is that of three standard errors.
    clear_p_value: float = 0.003
    #: A feature is turned if its wrong-way part has this share of the score's SD.
    min_turned_share: float = 0.03
    #: If its own effect is clear, this share is enough: a scorecard would show it.
    min_clearly_turned_share: float = 0.005
    #: An own effect has no direction if its clear wrong-way part has this share of its size.
    min_turning_back: float = 0.25
    #: If only some of its values are turned, it takes this share.
    min_partly_turned_share: float = 0.1
    #: The rows support this many times the sum of a feature's own effect and its error.
    max_inflation: float = 2.0
    #: A larger effect is inflated from this share of the score's SD.
    min_inflated_share: float = 0.1
    #: A feature with no clear effect is inflated from this share.
    min_diluting_share: float = 0.25
    #: That must be this many times its share with no budget.
    min_share_growth: float = 1.5

    # Caveats

    #: A budget that keeps less of the gain over a constant is warned of.
    min_gain_kept: float = 0.2
    #: Scores that are shrunk further are warned of.
    min_spread_kept: float = 0.9
    #: A label with fewer rows is noted.
    rare_label_rows: int = 25
    #: A direction goes against the rows from this correlation with the target.
    min_conflict: float = 0.1
    #: That must also be this many standard errors.
    conflict_errors: int = 5
    #: Below this share of the score's SD, a learned effect counts as flat.
    flat_effect: float = 0.02
    #: Errors by which a special code's outcomes must go against a direction.
    special_code_errors: float = 2.5
    #: Errors taken off a weighted gap before it is held against the budget.
    overrun_errors: int = 2


LEARNING = LearningThresholds()

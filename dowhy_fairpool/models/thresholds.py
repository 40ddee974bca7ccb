"""The thresholds that decide what the default fit finds. Changing one changes fitted scores."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class FittingThresholds:
    """A *gain* is a fall in deviance. A *row* counts by its weight, where rows have weights."""

    # Sizes.

    #: Rows needed for a label's or a heap's own parameter, or to bin a column.
    min_rows: int = 20
    #: This many rows are needed to judge stray values, lost labels or a weak instrument.
    min_rows_to_judge: int = 30
    #: Up to this many labels each get an interaction, an unshrunk effect and a noise shape.
    few_labels: int = 8
    #: From this many labels on, an effect may vary over all of them, shrunk towards the common one.
    many_labels: int = 5

    # Bases.

    #: The most heaps, or special codes, of one parent.
    max_heaps: int = 12
    #: A special code has at least this many rows.
    min_rows_per_code: int = 3
    #: Up to this many distinct values are a discrete scale, and none of them is a special code.
    few_values: int = 5
    #: The knots of a refined interaction, and the rows that each of them needs.
    n_fine_knots: int = 11
    min_rows_per_knot: int = 200
    #: The knots of a number's normal scores.
    n_normal_score_knots: int = 21

    # The search for terms.

    #: The gain that each weight must bring. Akaike's criterion has 2.
    weight_penalty: int = 3
    #: Minimum gain per row for an added term.
    min_term_gain_per_row: float = 0.001
    #: The same for an interaction, which is higher since many pairs are tried.
    min_interaction_gain_per_row: float = 0.004
    #: The same for another model of the whole distribution.
    min_model_gain_per_row: float = 0.01
    #: Past this many rows, the minimum gain grows only with their square root.
    rows_at_full_gain: int = 2_000
    #: The chance that a fit gets an interaction of two labelled parents that is not there.
    false_interaction_rate: float = 0.005
    #: The most pairs that a round tests, and the most interactions that it adds.
    max_pairs_tested: int = 6
    max_interactions_per_round: int = 3
    #: The most weights of a refined interaction, and of a varying effect over all logits.
    max_fine_weights: int = 20
    max_varying_weights: int = 2_000
    #: A label that is listed but never seen counts as this share of a row: rare, not impossible.
    unseen_label_count: float = 0.001

    # A number's distribution.

    #: A number is discrete with at most this many whole, or fractional, values.
    max_whole_outcomes: int = 128
    max_fractional_outcomes: int = 20
    #: The least rows of a bin or a heap, and the least mean rows of a discrete number's outcome.
    min_rows_per_bin: int = 5
    #: A heap of the fitted variable has this share of the rows. Over this many heaps is rounding.
    min_heap_share: float = 0.02
    max_heaped_bins: int = 8
    #: An interval is empty if it is further than this many standard deviations from every bin.
    empty_stretch_margin: float = 0.25
    #: No spread is fitted if the probit leads by this gain per row, on at least this many rows.
    clear_lead_per_row: float = 0.1
    min_rows_for_a_lead: int = 5_000
    #: A group needs this many rows for a noise shape of its own.
    min_rows_per_shape: int = 100
    #: A root or a set of residuals is summarised by at most this many equally likely slices.
    max_slices: int = 1024
    #: Up to this many values of one row each may be a table of tallies, whose weights are the data.
    max_tallied_values: int = 20

    #: A parent changes who is on an atom only if a test shows that at this level.
    atom_parent_p_value: float = 0.01
    #: A gap is wide from this share of a column's range. With so many rows a side, it parts bins.
    wide_gap_share: float = 0.1
    min_rows_beside_gap: int = 10

    # Trees.

    #: A protected group gets trees from this many rows on.
    min_rows_for_trees: int = 200
    #: Each leaf has at least this many rows, so none shows a person.
    min_rows_per_leaf: int = 30
    #: A number is split at up to this many quantiles.
    n_tree_bins: int = 32
    #: A tree's splits are found on half the rows, and at most this many. All rows weigh its leaves.
    max_rows_per_tree: int = 3_000
    #: The share of a Newton step that a leaf takes, and its ridge penalty, in rows.
    learning_rate: float = 0.15
    leaf_penalty: float = 10.0
    #: The folds of cross-validation. It ends at so many trees, or after so many with no gain.
    n_folds: int = 3
    max_trees: int = 100
    boosting_patience: int = 10
    #: Trees are kept if their held-out correlation with the noise is over this many errors.
    #: That is 3 * sqrt(2): each of two rows predicts the other, which doubles the variance.
    errors_to_keep_trees: float = 4.2
    #: Trees blur an effect's edges, and so miss about an eighth of a gap. A bound's are stretched.
    tree_stretch_for_a_bound: float = 1.15
    #: The scale gets trees only where a row leaves its noise less than this variance, on average.
    max_variance_for_a_scale: float = 0.2

    # Cleaning.

    #: A fraction is a stray value where there are this many whole numbers for each.
    whole_numbers_per_stray: int = 200
    #: The rounds of chained equations that fill in missing parents.
    n_imputation_rounds: int = 5

    # Hidden causes.

    #: Other parents must leave this share of a noise's variance, or it is a weak instrument.
    min_unexplained_share: float = 0.01
    #: A latent whose posterior has more than this variance gets only a linear effect.
    max_posterior_variance: float = 0.05
    #: This many children of one hidden cause get a full search as parents of the later ones.
    n_latents_searched: int = 2

    # Refits.

    #: A refit needs this many rows. From this many effective rows on, each keeps the fit's terms.
    min_rows_to_refit: int = 10
    rows_to_keep_terms: int = 4_000


FITTING = FittingThresholds()

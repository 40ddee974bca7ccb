"""What must hold of a score on new rows. Each check yields a sentence for each fault.

A score is fitted on few rows, so it is allowed the luck of *those*: errors are worked out for the
size of the training table, and a fault must pass `CLEAR_ERRORS` of them.
"""

import numpy as np

from . import tolerances


def outcomes_of(table, labels):
    """Return (n_rows, 1) numbers, or a 0/1 column for each label."""
    if labels is None:
        return table[["Y"]].to_numpy(float)
    return (table["Y"].to_numpy()[:, None] == np.array(labels, dtype=object)).astype(float)


def effective_size(weights):
    """Return how many equal rows say as much as these (Kish 1965)."""
    return weights.sum() ** 2 / (weights**2).sum()


def mean_and_error(values, weights, n_rows):
    """Return a weighted mean, and its standard error had it been taken on so many rows."""
    mean = np.average(values, weights=weights)
    variance = np.average((values - mean) ** 2, weights=weights)
    return mean, np.sqrt(variance / n_rows)


def no_worse_than(name, scores, baseline, outcomes, weights, n_train, n_parameters):
    """Each fitted parameter may cost 1 / n_train of the squared error, twice over for bad luck."""
    errors = ((scores - outcomes) ** 2).sum(axis=1)
    baseline_errors = ((baseline - outcomes) ** 2).sum(axis=1)
    excess, error = mean_and_error(errors - baseline_errors, weights, effective_size(weights))
    total = np.average(baseline_errors, weights=weights)
    n_paid_for = tolerances.COST_OF_A_PARAMETER * n_parameters + tolerances.HIDDEN_PARAMETERS
    if excess - tolerances.ERRORS_OF_NEW_ROWS * error > total * n_paid_for / n_train:
        yield f"less accurate than {name}: its squared error is {excess / total:.1%} larger"


def runs_forwards(scores, outcomes, weights, n_train):
    """Above any cut-off, the outcome is no rarer than below it."""
    for column, (score, outcome) in enumerate(zip(scores.T, outcomes.T, strict=True)):
        spread = np.sqrt(np.cov(outcome, aweights=weights))
        for above in _sides(score, [0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97]):
            share = np.average(above, weights=weights)
            upper = np.average(outcome[above], weights=weights[above])
            lower = np.average(outcome[~above], weights=weights[~above])
            error = spread / np.sqrt(n_train * share * (1 - share))
            if lower - upper > tolerances.CLEAR_ERRORS * error:
                yield (
                    f"backwards: in column {column}, the top {share:.0%} have the outcome "
                    f"{upper:.3g}, and the rest {lower:.3g}"
                )
                break


def is_calibrated(scores, outcomes, weights, n_train, tie_width=0):
    """Among everyone, and in each half and outer fifth, the mean score is the mean outcome."""
    for column, (score, outcome) in enumerate(zip(scores.T, outcomes.T, strict=True)):
        spread = np.sqrt(np.cov(outcome, aweights=weights))
        uppers = _sides(score, [0.2, 0.5, 0.8], tie_width * score.std())
        for rows in (np.ones(len(score), dtype=bool), *uppers, *(~each for each in uppers)):
            share = np.average(rows, weights=weights)
            n_rows = share / (1 / n_train + 1 / effective_size(weights))
            mean, error = mean_and_error(outcome[rows], weights[rows], n_rows)
            said = np.average(score[rows], weights=weights[rows])
            error = max(error, tolerances.LEAST_SHARE_OF_THE_ERROR * spread / np.sqrt(n_rows))
            if (
                abs(said - mean)
                > tolerances.CLEAR_ERRORS * error + tolerances.MISCALIBRATION * spread
            ):
                yield (
                    f"miscalibrated: in column {column}, {share:.0%} of the people get "
                    f"{said:.3g}, and have {mean:.3g}"
                )
                break


def ties_are_exact(scores):
    """Few distinct scores do not lie within rounding of each other by chance."""
    for score in scores.T:
        distinct = np.unique(score)
        steps = np.diff(distinct)
        near = steps < tolerances.NEAR_TIE * np.abs(distinct[1:])
        near &= np.abs(distinct[1:] - 1) > tolerances.NEARLY_CERTAIN
        if len(distinct) < tolerances.FEW_DISTINCT_SCORES and near.any():
            yield f"scores that should tie differ by rounding, near {distinct[1:][near][0]:.6g}"
            return


def _sides(score, levels, width=0):
    """Return who is above each of some quantiles, with and without those who tie there."""
    cut_offs = np.unique(np.quantile(score, levels, method="lower"))
    sides = [
        side for cut_off in cut_offs for side in (score > cut_off + width, score >= cut_off - width)
    ]
    return [
        side for side in sides if tolerances.LEAST_SIDE < side.mean() < 1 - tolerances.LEAST_SIDE
    ]

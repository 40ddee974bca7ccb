"""The warnings that a test may expect. Any other `FairnessWarning` fails it."""

import pytest

ACCURACY_COST = "The budget costs most of the accuracy"
CONTRADICTED = "The data contradicts the twins"
DOUBTFUL_PREDICTOR = (
    "The score's columns are numbered from 0|A row's score changes with the other rows"
)
DRIFTED = "This batch has drifted"
EXPERT_NOT_SAVED = "The file does not hold the expert"
FAILED_CHECK = "On the labelled rows, the exactly fair score"
FAR_POLICY = "The policy takes .* far outside the data"
FAR_VALUE = "Some values of .* are far outside the data"
FEW_EXTREMES = ".* of the group's effect lies in the highest and lowest"
HIDDEN_CAUSE = "A hidden cause of .* was drawn but is left out"
IDLE_POLICY = "The policy's function of .* changes it for none"
INFLATED_FEATURE = "To meet (the budget|its limits), the score inflates"
LATENT_PROJECTED_OUT = "The latent .* confounds"
LEARNS_TODAYS_BIAS = "A policy has repaired .* but real rows"
LONE_LABELS = "In .* some labels belong to one training row"
LOST_HEAP = "Many rows have .* an effect of its own"
NEAR_TIES = "The scores are calibrated only where nearly equal ones"
NOT_MEASURED = ".* The (disparity|effect) is not measured for"
NO_CLASS = "Every way to direct the edges adds a collider"
NO_EDGE = "The text has no edge"
NO_FAIR_FEATURE = "No fair feature is left"
PROTECTED_REASON = "The score reads the protected"
PROXY = "The scores read .*, a proxy"
RESCALED_CPD = "The CPD of .* is rescaled"
SHARED_CAUSE = "The feature .* shares the cause"
SHRUNK = "To meet max_gap, the scores are pulled"
SKIPPED_ROWS = ".* rows have no twins"
SMALL_GROUP = "A group of .* was too small to fit"
TOTAL_MISSED = "The (data has|rows with an outcome have) a disparity of"
TURNED_FEATURE = "To meet (the budget|its limits), the score runs against"
UNFAIR_UNDER_AN_EXPERT = "Some kept features descend from a protected variable"


def expects(*patterns):
    """Let a test give the warnings whose messages start so."""
    filters = (f"ignore:{pattern}:dowhy_fairpool.FairnessWarning" for pattern in patterns)
    return pytest.mark.filterwarnings(*filters)

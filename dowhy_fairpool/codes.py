"""Every caveat's code, under the kind of figure that it bears on. A code is never renamed."""

_BY_FIGURE = {
    # Reading graphs, building or saving models, and arguments that are passed over. These have a
    # warning alone.
    "input": [
        *("ambiguous edge", "ambiguous header", "ambiguous name", "unread text", "no edges"),
        *("guessed encoding", "edge against tiers", "cycle in tier", "no equivalence class"),
        *("merged labels", "mostly missing", "rescaled table", "not fitted", "lost repair"),
        *("projected latent", "unfitted hidden cause", "added edge", "expert not saved"),
        *("lone labels", "other audit", "idle answer", "chosen values"),
    ],
    # How a pool is built, whatever table it scores.
    "pool": [
        *("no fair feature", "unfair feature", "proxy", "confounded feature", "protected dummies"),
        *("respelt labels", "differing labels", "unseeded noise"),
    ],
    # What `learn` or `calibrate` made of its rows.
    "training": [
        *("accuracy cost", "fallback", "score set aside", "shrunk scores"),
        *("failed self-check", "worse than constant", "constant score", "reversed feature"),
        *("monotone conflict", "special code", "disputed cause", "averaged missing", "rare label"),
        *("stray value", "tally weights", "weights break budget", "repaired model"),
        *("inflated feature", "offset", "no clear effect", "unlimited groups", "in-sample ratio"),
        *("tied selection", "assumed label", "near ties"),
    ],
    # The scores of a table's rows.
    "score": [
        *("absent column", "empty column", "unknown label", "far value", "blank row"),
        *("overruled label", "rare tail", "hard labels", "unstable score", "foreign labels"),
        *("unnamed columns", "recoded outcome"),
    ],
    # Whom and what a figure covers.
    "people": [
        *("skipped rows", "incomplete rows", "undrawn rows", "unmodelled variable"),
        *("latent descendant", "blank weight", "reordered index", "sampled rows"),
        *("simulated people", "not measured"),
    ],
    "twins": ["contradicted twins", "small group", "twin correlation", "ranked parts"],
    # The other findings of `check_experts`, whose ``check`` column has the code.
    "experts": [
        *("missing edge", "unequal noise", "doubtful order", "impossible twins"),
        *("impossible rows", "missing cells", "not checked"),
    ],
    "kept column": ["kept column"],
    "hidden cause": ["hidden cause"],
    "rank gap": ["other label"],
    "floor": ["floor above gap"],
    "bound": [
        "repeated people",
        "given mechanism",
        "refit mismatch",
        "unused confidence",
        "no bound",
    ],
    "all paths": ["all paths"],
    "accuracy": [
        *("reversed score", "other scale", "other metric", "unreadable outcome"),
        "missing outcome",
    ],
    "decision": [
        *("extreme cut-off", "ties at cut-off", "unequal shares", "rule cut anew", "drift"),
        *("few reference rows", "no reasons", "protected reason", "rewarded blank"),
        *("other decision", "knock-on"),
    ],
    "groups": ["groups left out"],
    # A traced disparity, and policies.
    "disparity": [
        *("refuted total", "heavy tails", "experts disagree", "sampled orders", "absent edge"),
        *("no path", "far policy", "idle policy", "lost point mass", "regrouping"),
        *("no disparity", "side effect", "unordered labels", "stays missing"),
        "poor overlap",
    ],
    # Disputes between experts, and pools that are made again with other experts.
    "dispute": [
        *("other rows", "blocked feature", "closed cycle", "refuted independence"),
        *("within noise", "default label", "kept weights", "edge and hidden cause"),
        *("training rows", "other sides lead"),
    ],
    # What a report could not use.
    "report": ["no audit", "unknown origin"],
}

#: By code, the kind of figure.
CODES = {code: figure for figure, codes in _BY_FIGURE.items() for code in codes}

"""How unfair a predictor is, and how sure that is.

A predictor, the experts and some rows come in. The gaps between people and their twins go out.
`measurement` is the one routine that measures a world, for the audit, budgets and the frontier.
Its gaps rest on fitted twins, so a floor and an upper bound bracket them, and `checks` looks for
rows that contradict an expert.
"""

"""Measure how unfair a predictor is.

A predictor, the experts and some rows come in. The gaps between people and their twins go out.
`samples` decides whom a figure covers and `gaps` measures it, for budgets and the frontier too.
Those gaps rest on fitted twins, so `floor` and `upper_bound` bracket them.
"""

"""Evidence about a predictor, and ways to trade accuracy against it.

A predictor, the experts and some rows come in. Gaps between people and their twins go out,
or weights that keep those gaps within a budget.
"""

"""Decisions in service: who is selected, why not, and whether the intake has changed.

`rule` has the front. `reasons` ranks a refused person's shortfalls, and `drift` compares a batch
with the reference rows. `terms` has what those rows set, and `stored` how a file holds that.
"""

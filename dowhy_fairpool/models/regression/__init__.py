"""Regression on flat arrays: bases, the search for terms, and solvers. It knows no mechanism.

The result is the simplest model that fits about as well as any other that was tried: each added
term must gain enough likelihood to be kept.
"""

"""Say why a person got their score.

A scoring function and some rows come in. What each column, or each expert, adds to the scores goes
out.
"""

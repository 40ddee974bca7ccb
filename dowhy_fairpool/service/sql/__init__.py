"""A scorecard's rule as one SELECT. This needs sqlglot, and so is imported only when it is used.

`syntax` keeps users' text as text, `cells` reads a cell as `Domain.encode` does, and `statement`
adds up the points, decides, and ranks the reasons.
"""

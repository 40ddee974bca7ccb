"""pandas, scikit-learn and Dask.

A pool or the experts' graphs come in, with a table. Scores go out in that library's own form.
"""

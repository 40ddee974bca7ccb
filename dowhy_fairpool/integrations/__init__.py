"""pandas, scikit-learn and Dask."""

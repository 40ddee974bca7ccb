"""Plots and the report.

A pool and its results come in. Figures and one self-contained HTML page go out.
"""

"""Pooling operators and the pooled distribution.

Each expert's probabilities or draws come in. One distribution a row goes out. Nothing here
knows of graphs.
"""

"""Pooling operators and the pooled distribution. Knows nothing of graphs."""

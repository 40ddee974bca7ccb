"""Graphs only: reading, removal, rules and ordered pooling. Knows nothing of DoWhy."""

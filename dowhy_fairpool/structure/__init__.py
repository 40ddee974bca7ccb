"""Graphs only: reading, removal and ordered voting.

The experts' graphs come in, as text, files or objects. One pooled graph goes out, with a
reason for every variable and edge. Nothing here knows DoWhy.
"""

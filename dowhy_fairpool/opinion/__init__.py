"""What each expert predicts, and what they predict together.

`sampling` gives each expert's probabilities or draws for some rows. The files here pool them into
one distribution a row, and know nothing of graphs.
"""

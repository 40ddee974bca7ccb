"""One expert's distribution of the target.

Rows, an expert and the variables to hold come in. Each row's mean, probabilities or draws go
out, from noise that all rows share.
"""

"""One expert's distribution of the target.

Rows, an expert and the variables to hold come in. Each row's mean, probabilities or draws go
out, from noise that all rows share.

Three words recur. The *background* is every step before the target. A *run* is a stretch of the
draws, and `bounds`, of shape ``(n_runs + 1,)``, says where each begins and ends. A *case* is one
combination of values that a row's background can take.
"""

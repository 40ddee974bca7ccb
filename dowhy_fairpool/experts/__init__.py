"""One checked model, as the engines see it.

A fitted gcm model comes in. A private copy goes out, with a kernel for each variable that
works on many rows and draws at once. `walk` runs the kernels down the graph.
"""

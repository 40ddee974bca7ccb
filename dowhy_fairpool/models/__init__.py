"""What one expert believes.

An expert's own description comes in, and `adapters` makes it a gcm model, with `equations` or with
`fitting`. `mechanisms` has the classes that gcm sees. An `Expert` is a checked, private copy of a
model, with a kernel from `kinds` for each variable. `walk` runs those kernels down the graph.
"""

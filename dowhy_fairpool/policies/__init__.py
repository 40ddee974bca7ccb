"""Where a disparity comes from, and what would close it.

`repairing` turns a `Policy` into a new model. `tracing` and `comparison` measure a disparity on
simulated people, whose noise stays the same under every setting and every policy.
"""

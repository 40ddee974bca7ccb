"""The default fit.

A variable's values and its parents' come in, as flat arrays. The simplest model goes out that fits
about as well as any other tried: each richer part must gain enough likelihood to be kept.
"""

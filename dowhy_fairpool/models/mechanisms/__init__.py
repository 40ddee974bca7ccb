"""gcm mechanisms, and fitting them.

A variable's values and its parents' come in. A mechanism goes out that stock gcm accepts,
and that can state itself as a formula for the fast engine.
"""

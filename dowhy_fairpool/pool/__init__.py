"""The parts that a pool is made of.

`state` holds the experts and the choices. The other modules each put a state to one use, which
`FairPool` offers as a method.
"""

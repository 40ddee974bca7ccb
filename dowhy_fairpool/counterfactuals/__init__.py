"""Noise recovery, twins and worlds.

An expert and some rows come in. The same people with other protected values go out.
"""

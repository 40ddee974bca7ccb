"""A user's columns and labels, to codes and back.

A DataFrame comes in, in any dtype and spelling. Float arrays go out, in which a label is its
position and a missing cell is NaN.
"""

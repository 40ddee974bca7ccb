"""The equation language.

Text comes in, and is never evaluated. A gcm mechanism for each line goes out.
"""

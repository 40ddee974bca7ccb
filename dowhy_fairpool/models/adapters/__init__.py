"""The ways in: equations, a graph with data, or a pgmpy network.

An expert's own description comes in. A fitted gcm model goes out.
"""

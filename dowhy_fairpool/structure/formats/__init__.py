"""One reader for each way of writing a graph down.

Text or a table comes in. A graph with every edge goes out, or a refusal.
"""

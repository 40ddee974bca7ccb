"""Find where the data contradicts an expert.

An expert and some rows come in. Findings go out: edges that the graph lacks, and twins that do not
look like the rows.
"""

"""Checked rows and one expert in, the target's distribution out; twins."""

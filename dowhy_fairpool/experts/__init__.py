"""Adapters, mechanisms and variables' domains."""

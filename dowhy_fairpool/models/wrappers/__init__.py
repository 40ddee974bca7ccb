"""Mechanisms that are built around another one: for hidden causes, and for policies."""

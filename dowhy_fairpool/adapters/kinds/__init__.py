"""The kinds of mechanism, one a file."""

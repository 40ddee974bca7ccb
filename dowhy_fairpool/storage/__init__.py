"""The saved format, and a pool's fingerprint.

A pool's state comes in, and one zip file of JSON and plain arrays goes out; and back. Loading runs
no code from the file, and imports nothing that it names. ``docs/saved-files.md`` has the format.
"""

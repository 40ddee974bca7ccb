"""Seeds, threads, progress bars and caching.

Plain arrays and functions come in. The same work goes out repeatable, interruptible and
without a trace on the caller's random state.
"""

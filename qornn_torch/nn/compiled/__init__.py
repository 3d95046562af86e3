"""A compiled shortcut for the hottest loop, the training of an orthogonal decoder.

Torch spends nearly all its time on 4 x 4 matrices in per-matrix overhead. Here numba runs the
members of an ensemble side by side in SIMD lanes, forward and backward in one pass through the
cache. It needs no compiler on the machine. Nothing imports this package until a task needs it.
"""

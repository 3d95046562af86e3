"""The state-space system of a QORNN, and what follows from it: pure functions."""

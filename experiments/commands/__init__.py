"""One module a command, each with a ``main`` that takes its arguments."""

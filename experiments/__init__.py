"""The command line, run folders, sweeps, studies and figures."""

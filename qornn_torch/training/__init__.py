"""What every task gets: a schedule, restarts, racing, the choice, options and checkpoints."""

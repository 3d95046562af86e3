"""States, gates and measures: pure functions. The public names are those of ``qornn_torch``."""

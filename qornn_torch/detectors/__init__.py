"""What detectors see of a state. The public names are those of ``qornn_torch``."""

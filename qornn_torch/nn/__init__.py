"""Torch modules. The public names are those of ``qornn_torch``."""

"""``python train.py ARGS`` is the same as ``qornn ARGS``."""

from qornn_torch.experiments.cli import main

if __name__ == "__main__":
    main()

"""The format of saved models, coresets and checkpoints."""

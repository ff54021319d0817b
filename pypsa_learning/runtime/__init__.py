"""Around a running solve: signals, progress and checkpoints."""

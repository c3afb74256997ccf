"""What keeps the log small and whole: checkpoints, packs, retention and copying."""

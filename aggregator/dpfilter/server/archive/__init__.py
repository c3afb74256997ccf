"""What keeps the log small and whole: checkpoints, packs, retention, copying and checking."""

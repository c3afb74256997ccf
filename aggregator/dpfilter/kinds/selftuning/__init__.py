"""Studies without matrices, whose filter tunes itself."""

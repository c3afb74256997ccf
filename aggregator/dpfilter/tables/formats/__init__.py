"""From a path to a grid of cells, whatever the file's format."""

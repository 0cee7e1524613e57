"""From any source to a grid of cells, and what the readers ask of its columns."""

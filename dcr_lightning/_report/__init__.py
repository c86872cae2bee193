"""What a run shows and writes: its progress, its table, its figure and its files."""

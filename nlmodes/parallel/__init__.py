"""Work on any `concurrent.futures` executor, with checkpoints."""

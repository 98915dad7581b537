"""Work on any `concurrent.futures` executor, with checkpoints. Only `sweeps` knows the jobs."""

"""Model files and sampled signals."""

"""Models and signals given as text, which is parsed against a whitelist and never run."""

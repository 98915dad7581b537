"""Reduced models: a family, turned into a small ODE."""

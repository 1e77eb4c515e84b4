"""Optimizers and metrics: arrays in, arrays out."""

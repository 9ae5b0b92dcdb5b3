"""Layers that run programs written for other frameworks."""

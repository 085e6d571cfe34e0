"""Dual dynamic programming with two bounds."""

"""Capacity under a stated duty: reading duties and profiles, and projecting cells along them."""

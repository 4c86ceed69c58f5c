"""The Python route."""

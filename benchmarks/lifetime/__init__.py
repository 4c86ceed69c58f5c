"""The figures of docs/lifetime.md."""

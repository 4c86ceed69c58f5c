"""Sheets with one row for each cycle or step, and the tables that stand beside the histories."""

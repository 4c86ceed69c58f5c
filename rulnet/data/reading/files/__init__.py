"""From paths, folders and archives to sheets of labelled columns."""

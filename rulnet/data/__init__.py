"""From files to cells: readers, named sets and simulators."""

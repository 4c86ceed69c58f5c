"""`predict` on many processes, which share a file system and hand one another rows through it.

    shards.py    a few files, read as usual and sorted so that any part's cells lie together
    parts.py     the cells of one part: assembled from all shards, forecast and written
    reading.py   what is decided for the whole fleet, from what the shards and the parts report
    predict.py   the run, from the files to the folder of forecasts
    workers.py   Dask

Each task reads files and writes a file, so one that a worker died in is simply done again.
"""

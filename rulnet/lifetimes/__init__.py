"""The life of a whole population. The folder is not called `lifetime`, which would hide the function of that name."""

"""The law that every design for starts trains: a linear law plus hinge functions, and its fit to samples."""

"""The files of an output folder that `check` reads: their schemas, and how they are read and written."""

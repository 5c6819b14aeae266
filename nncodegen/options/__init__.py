"""The keywords of the verbs as checked values, so that bad input is refused before any long work."""

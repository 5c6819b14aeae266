"""Designs the test by which a bare network takes a new reference only where that is proved safe."""

"""The controller in a number format: its constants, and a bit-exact evaluation."""

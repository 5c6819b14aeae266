"""The compiled kernel, and the small convex problems that it solves for the search."""

"""Two engines that bound one maximum over a set of states. They know nothing of stability."""

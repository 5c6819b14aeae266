"""Sets of states and their steps under the code. The search and the replay of reachability both use them."""

"""The replays of reachability. A good order of reading: verdict, code, cells, to_terminal_set, settling."""

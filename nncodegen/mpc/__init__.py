"""The MPC as mathematics: the LQR law, condensed QPs and their solutions."""

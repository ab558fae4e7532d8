"""Studies of a search: injection campaigns, Monte Carlo validation and flop counts."""

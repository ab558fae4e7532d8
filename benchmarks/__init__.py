"""cwslide beside LALSuite, on the same SFTs and in one run."""

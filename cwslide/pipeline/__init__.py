"""Configuration, planning, the search driver and the command line."""

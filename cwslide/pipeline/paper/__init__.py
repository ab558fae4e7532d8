"""The cost model of Cutler, Gholami and Krishnan (2005), sections III and IV."""

"""The F-statistic, by resampling and by the Dirichlet kernel."""

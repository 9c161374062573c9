"""Who meets whom: populations, the networks behind them, generators and R0."""

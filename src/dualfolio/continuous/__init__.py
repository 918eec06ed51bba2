"""The engine for continuous trading, which is the paper's: its policies, paths, control variates and sampler."""

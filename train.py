"""Solve a portfolio problem: `python train.py market=heston method=smp`."""

from dualfolio.cli import main

if __name__ == "__main__":
    main()

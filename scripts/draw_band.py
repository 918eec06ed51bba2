"""Draw docs/band.png, the README's picture, from the made-up default VAR with a cost of 0.3%."""

from pathlib import Path

import numpy as np

import dualfolio as df
from dualfolio.report.policy_figures import Slice, weights_picture

solution = df.solve(df.VAR(), df.Crra(5), df.Simplex(), horizon=2, trading=df.Dated(cost=0.003))
signal = np.linspace(-2, 2, 81)
low, high = (solution.weights(0.5, state=signal, holdings=held) for held in (0, 1))
cut = Slice("factor", "predictor", "the predictor, in a made-up market", signal, "", {})
picture = weights_picture(cut, ["no trade"], low, high, is_band=True)
(Path(__file__).parents[1] / "docs" / "band.png").write_bytes(picture)

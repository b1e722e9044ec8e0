"""Find the shares of substances in a mixture from its spectrum, and draw the result.

Shares are non-negative and sum to one, so they lie in a simplex. Usage: simplex.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from cdlearn import CompositeCDRegressor

N_CHANNELS, N_SUBSTANCES, N_PEAKS = 120, 40, 4
SHARES = {4: 0.45, 13: 0.3, 22: 0.15, 31: 0.1}


def main(path: str) -> None:
    rng = np.random.default_rng(0)
    channels = np.linspace(0, 1, N_CHANNELS)
    centres = rng.uniform(0, 1, (N_SUBSTANCES, N_PEAKS))
    library = np.exp(-(((channels[:, None, None] - centres) / 0.04) ** 2)).sum(axis=2)
    truth = np.zeros(N_SUBSTANCES)
    truth[list(SHARES)] = list(SHARES.values())
    measured = library @ truth + rng.normal(0, 0.02, N_CHANNELS)

    free = CompositeCDRegressor(alpha=0, fit_intercept=False).fit(library, measured)
    mixture = CompositeCDRegressor(penalty="simplex", fit_intercept=False).fit(library, measured)

    figure, (spectrum, *bars) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
    spectrum.plot(measured, ".", color="0.6", label="measured")
    spectrum.plot(mixture.predict(library), label="fitted in the simplex")
    spectrum.set(title=f"A mixture of {len(SHARES)} of {N_SUBSTANCES} substances", xlabel="channel")
    spectrum.legend()
    for panel, title, model in zip(
        bars, ("Least squares", "Simplex"), (free, mixture), strict=True
    ):
        panel.bar(range(N_SUBSTANCES), model.coef_, label="fitted")
        panel.plot(list(SHARES), list(SHARES.values()), "kx", label="true")
        error = np.abs(model.coef_ - truth).sum()
        panel.set(title=f"{title}: total error {error:.2f}", xlabel="substance", ylabel="share")
        panel.legend()
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "simplex.png")

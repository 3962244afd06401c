"""Whether draws can be trusted: rank-normalised split R-hat and effective sample size (Vehtari et al. 2021)."""

import numpy as np
import pandas as pd

_HIGHEST_R_HAT, _FEWEST_EFFECTIVE_PER_CHAIN = 1.01, 100


def convergence(draws: np.ndarray) -> dict[str, np.ndarray]:
    """The bulk "ess" and the "r_hat" of each parameter in draws (chain, draw, parameter)."""
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk, tails = _normal_scores(split), _normal_scores(np.abs(split - np.median(split, axis=(0, 1))))
    with np.errstate(invalid="ignore", divide="ignore"):  # Chains that never move give NaN, which counts as bad.
        r_hat = np.maximum(gelman_rubin(bulk), gelman_rubin(tails))
        return {"ess": np.floor(effective_sample_size(bulk)), "r_hat": r_hat}


def complaint(summary: pd.DataFrame, chains: int) -> str | None:
    """What is wrong with a run of NUTS, if anything."""
    unmixed = ", ".join(summary.index[~(summary["r_hat"] <= _HIGHEST_R_HAT)])
    few = ", ".join(summary.index[~(summary["ess"] >= _FEWEST_EFFECTIVE_PER_CHAIN * chains)])
    divergences = summary["divergences"].iloc[0]
    sentences = [
        unmixed and f"The chains disagree (R-hat above {_HIGHEST_R_HAT}) on {unmixed}: run longer, or look for modes.",
        few and f"The effective sample size is under {_FEWEST_EFFECTIVE_PER_CHAIN} a chain for {few}: draw more.",
        divergences
        and f"Draws with divergences or a failed solve: {divergences}; raise target_accept, or tighten the priors.",
    ]
    return " ".join(filter(None, sentences)) or None


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    pooled = draws.reshape(-1, draws.shape[-1])
    return ndtri((pd.DataFrame(pooled).rank().to_numpy() - 3 / 8) / (len(pooled) + 1 / 4)).reshape(draws.shape)

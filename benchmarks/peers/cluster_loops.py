"""One replicate of cgm-few-clusters in NumPy: whether each of its six tests rejects."""

import numpy as np

SIZE, RESAMPLES = 30, 399


def draw(rng, groups):
    """X as (group, member, 2), and y as (group, member)."""
    x = rng.normal(size=(groups, 1)) + rng.normal(size=(groups, SIZE))
    y = x + rng.normal(size=(groups, 1)) + rng.normal(size=(groups, SIZE))
    return np.stack([np.ones_like(x), x], axis=2), y


def fit(x, y):
    """The slope and its CR1 standard error. Any axes before the groups' are resamples."""
    groups = y.shape[-2]
    rows = x.reshape(*x.shape[:-3], -1, 2)
    outcome = y.reshape(*y.shape[:-2], -1, 1)
    influence = np.linalg.inv(rows.swapaxes(-1, -2) @ rows) @ rows.swapaxes(-1, -2)
    estimate = influence @ outcome
    scores = influence[..., 1, :] * (outcome - rows @ estimate)[..., 0]
    sums = scores.reshape(*scores.shape[:-1], groups, SIZE).sum(axis=-1)
    return estimate[..., 1, 0], np.sqrt((sums**2).sum(axis=-1) * groups / (groups - 1))


def replicate(rng, groups, *, all_at_once):
    """``all_at_once`` stacks a bootstrap's resamples in one array, in place of a loop over them."""
    x, y = draw(rng, groups)
    slope, se = fit(x, y)
    rows, outcome = x.reshape(-1, 2), y.ravel()
    estimate, squares, *_ = np.linalg.lstsq(rows, outcome, rcond=None)
    iid = np.sqrt(squares[0] / (len(outcome) - 2) * np.linalg.inv(rows.T @ rows)[1, 1])
    others = np.array([np.delete(np.arange(groups), group) for group in range(groups)])
    jackknife = np.sqrt(((fit(x[others], y[others])[0] - slope) ** 2).sum() * (1 - 1 / groups))
    picks = rng.integers(groups, size=(RESAMPLES, groups))
    signs = rng.choice([-1.0, 1.0], size=(RESAMPLES, groups, 1))
    residuals = y - x[..., 1] - (y - x[..., 1]).mean()
    if all_at_once:
        pairs, wild = fit(x[picks], y[picks]), fit(x, y + (signs - 1) * residuals)
    else:
        pairs = np.transpose([fit(x[each], y[each]) for each in picks])
        wild = np.transpose([fit(x, y + (each - 1) * residuals) for each in signs])
    t = (estimate[1] - 1) / se
    with np.errstate(all="ignore"):
        ratios = (pairs[0] - slope) / pairs[1], (wild[0] - 1) / wild[1]
    return [
        *(abs(slope - 1) > 1.96 * error for error in (iid, se, jackknife, pairs[0].std(ddof=1))),
        *(min((each > t).mean(), (each < t).mean()) < 0.025 for each in ratios),
    ]

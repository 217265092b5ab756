"""Designs with clusters, weights and absorbed effects, made from data frames."""

from dataclasses import replace

import numpy as np
import pandas as pd
from support.bound import fit_columns, procedure_of

from simstudy.fitting.sample import Sample
from simstudy.inference.design import INTERCEPT, Design, Model

OLS = Model(("y",), (INTERCEPT, "x", "a", "s"))
IV = Model(("y",), (INTERCEPT, "x", "a"), ("s",), ("z1", "z2"))
WITHIN = Model(("y",), (INTERCEPT, "x", "s"))
IV_WITHIN = replace(IV, exogenous=(INTERCEPT, "x"))


def panel(seed=0, firms=8, years=4, n=60):
    """Unbalanced and unsorted. The treatment ``a`` is by firm, and ``s`` is confounded."""
    rng = np.random.default_rng(seed)
    firm = rng.permutation(
        np.r_[np.arange(2 * firms) // 2, rng.integers(firms, size=n - 2 * firms)]
    )
    x, z1, z2, noise, own = rng.normal(size=(5, n))
    u = own * (1 + np.abs(x)) + rng.normal(size=firms)[firm]
    s = z1 + z2 + u / 2 + noise
    columns = {"firm": 10.5 * firm - 7, "year": rng.integers(years, size=n), "pair": firm // 2}
    columns |= {"x": x, "z1": z1, "z2": z2, "s": s, "a": firm % 2, "w": rng.uniform(0.2, 4, n)}
    return pd.DataFrame(columns | {"y": 1 + x / 2 + s / 4 + u}).astype(float)


def design_of(frames, model, level=0.95, **extra):
    """A padded batch. ``extra`` maps options to the names of columns."""
    frames = [frames] if isinstance(frames, pd.DataFrame) else frames
    sizes = np.array([len(frame) for frame in frames])

    def padded(names):
        names = [names] if isinstance(names, str) else list(names)
        out = np.zeros((len(frames), len(names), sizes.max()))
        for at, frame in enumerate(frames):
            for column, name in enumerate(names):
                out[at, column, : len(frame)] = 1 if name == INTERCEPT else frame[name]
        return out

    return Design(
        model,
        padded(model.columns),
        np.arange(1, len(frames) + 1, dtype=np.uint64),
        level,
        sizes=None if len(set(sizes)) == 1 else sizes,
        **{name: padded(names) for name, names in extra.items() if names},
    )


def fitted(method, frames, model, level=0.95, **options):
    """The fit as a scenario makes it, after its checks."""
    options = {name: method.read_option(name, value) for name, value in options.items()}
    frames = [frames] if isinstance(frames, pd.DataFrame) else frames
    design = design_of(frames, Model((), tuple(frames[0].columns)), level)
    return fit_columns(method, design, model, **options)


def estimated(entry, frames, **options):
    """The same for an estimator that is written as in a scenario."""
    frames = [frames] if isinstance(frames, pd.DataFrame) else frames
    design = design_of(frames, Model((), tuple(frames[0].columns)))
    variables = dict(zip(design.model.columns, design.columns.swapaxes(0, 1).copy(), strict=True))
    sample = Sample(variables, design.sizes, seeds=design.seeds)
    levels = {name: np.unique(frames[0][name]).tolist() for name in variables}
    return procedure_of(entry | options, variables, levels=levels)(sample)


def failure(fit, replicate=0):
    return next((reason for reason, mask in fit.failures.items() if mask[replicate]), None)

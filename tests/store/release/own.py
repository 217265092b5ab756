import warnings


def slope(data):
    if data["X"].mean() > 0:
        warnings.warn(f"the mean of X is {data['X'].mean():.3f}", stacklevel=1)
    return {"estimate": {"X": data["X"].cov(data["Y"]) / data["X"].var()}}

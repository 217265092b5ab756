def positive_mean(data):
    if data["X"].mean() < 0:
        raise ValueError("the mean is negative")
    return {"estimate": data["X"].mean()}

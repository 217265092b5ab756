import numpy as np


def slope(data):
    return np.polyfit(data.X, data.Y, 1)[0]

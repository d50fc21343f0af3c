"""What the plot of a `curve_fit` shows."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmonkey.drawing import fits
from jaxmonkey.objective.curve import Curve

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def figure(curve: Curve, point: Any, covariance: Any, title: str) -> "Figure":
    """Of one data set. Each output of the model is a series, and a complex one is two."""
    if curve.x is None:
        raise ValueError(
            "plot draws a fit against xdata, which here is not one real number for each point: draw "
            "result.residuals against the predictor that you choose."
        )
    if curve.model.function is None:
        raise ValueError("plot needs the model, which a pickled result does not hold: plot it before saving.")
    x, grid = np.asarray(curve.x), curve.grid(point)
    y, fitted, line = np.reshape(curve.y, (-1, len(x))), curve.at(x, point), curve.at(grid, point)
    deviations = curve.deviations(grid, point, covariance)
    sigma = None if curve.sigma is None else np.reshape(curve.sigma, y.shape)
    unit = np.sqrt(fitted) if curve.counts else 1 if sigma is None else sigma
    with np.errstate(divide="ignore", invalid="ignore"):
        residuals = (fitted - y) / unit
    series = [
        fits.Series(
            x=x,
            y=np.where(np.isnan(y[row]), np.nan, part(y[row])),
            sigma=None if sigma is None else sigma[row],
            residuals=part(residuals[row]),
            grid=grid,
            curve=part(line[row]),
            band=np.linalg.norm([part(each[row]) for each in deviations], axis=0) if deviations else None,
        )
        for row in range(len(y))
        for part in ((np.real, np.imag) if np.iscomplexobj(residuals) else (np.real,))
    ]
    is_scaled = curve.counts or sigma is not None
    return fits.fit(series, *curve.labels, r"(fit - data) / $\sigma$" if is_scaled else "fit - data", title)

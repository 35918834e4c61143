"""The yardstick for linear structures: a shear building, and a fit of it in NumPy and SciPy alone.

The fit is told the noise levels and that the building starts at rest. It uses a steady gain from the first sample,
makes one start at the middle of the ranges, and takes its Jacobian by differences.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, signal

MASS, DT, FORCE_NOISE, SENSOR_NOISE = 1e5, 0.01, 100.0, 0.02
RANGES = {"stiffness": (8e7, 3.2e8), "damping": (8e4, 2e6)}


class Sampled(NamedTuple):
    transition: np.ndarray
    ground: np.ndarray
    covariance: np.ndarray
    sensors: np.ndarray


def _sampled(storeys: np.ndarray) -> Sampled:
    """From each storey's stiffness and damping, in two rows. Every second floor has an accelerometer."""
    count = storeys.shape[1]
    above = np.pad(storeys[:, 1:], ((0, 0), (0, 1)))
    banded = [
        np.diag(own[1:], 1) + np.diag(own[1:], -1) - np.diag(own + up) for own, up in zip(storeys, above, strict=True)
    ]
    accelerations = np.hstack(banded) / MASS
    rates, floors = np.vstack([np.eye(2 * count)[count:], accelerations]), np.repeat([0.0, 1.0], count)
    held = linalg.expm(DT * np.pad(np.column_stack([rates, -floors]), ((0, 1), (0, 0))))[:-1]
    van_loan = linalg.expm(DT * np.block([[rates, np.diag(floors)], [0 * rates, -rates.T]]))
    covariance = van_loan[: 2 * count, 2 * count :] @ held[:, :-1].T * (FORCE_NOISE / MASS) ** 2
    return Sampled(held[:, :-1], held[:, -1], (covariance + covariance.T) / 2, accelerations[1::2])


def shaken(count: int, samples: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The true storeys, the ground's acceleration and the measurements."""
    rng = np.random.default_rng(seed)
    stiffness = 1.6e8 * np.linspace(1.15, 0.85, count) * rng.uniform(0.85, 1.15, count)
    storeys = np.array([stiffness, 4e5 * rng.uniform(0.6, 1.6, count)])
    ground, system = signal.lfilter(*signal.butter(4, 30 * DT), 2 * rng.normal(size=samples)), _sampled(storeys)
    pushes = rng.multivariate_normal(np.zeros(2 * count), system.covariance, samples, method="eigh")
    pushes, states = pushes + np.outer(ground, system.ground), np.zeros((samples, 2 * count))
    for row in range(1, samples):
        states[row] = system.transition @ states[row - 1] + pushes[row - 1]
    return storeys, ground, rng.normal(states @ system.sensors.T, SENSOR_NOISE)


def _settled(system: Sampled, inflation: float) -> np.ndarray:
    carry, covariance = system.transition, inflation**2 * system.covariance
    information = system.sensors.T @ system.sensors / SENSOR_NOISE**2
    while True:
        shrink = linalg.inv(np.eye(len(carry)) + covariance @ information, check_finite=False)
        added = carry @ shrink @ covariance @ carry.T
        information, covariance = information + carry.T @ information @ shrink @ carry, covariance + added
        carry = carry @ shrink @ carry
        if not np.abs(added).max() > 1e-13 * np.abs(covariance).max():
            return covariance


def _residuals(logs: np.ndarray, inflation: float, signals: np.ndarray) -> np.ndarray:
    system = _sampled(np.exp(logs).reshape(2, -1))
    seen = _settled(system, inflation) @ system.sensors.T
    spread = system.sensors @ seen + SENSOR_NOISE**2 * np.eye(len(system.sensors))
    gain = system.transition @ seen @ np.linalg.inv(spread)
    poles, shapes = np.linalg.eig(system.transition - gain @ system.sensors)
    # One pole of each conjugate pair stands for both.
    copies, loads = 1 + np.sign(poles.imag), np.linalg.solve(shapes, np.column_stack([system.ground, gain]))
    kept = np.flatnonzero(copies)
    modes = [
        signal.lfilter([0, 1], [1, -pole], row) for pole, row in zip(poles[kept], loads[kept] @ signals, strict=True)
    ]
    errors = signals[1:] - np.real(system.sensors @ (shapes * copies)[:, kept] @ modes)
    return np.ravel(np.linalg.inv(np.linalg.cholesky(spread)) @ errors if inflation == 1 else errors)


def fit(count: int, ground: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The estimates and their standard deviations. The process noise starts a thousand times too high."""
    ends, signals = np.log(np.repeat(list(RANGES.values()), count, axis=0)).T, np.vstack([ground, outputs.T])
    logs, slopes = ends.mean(axis=0), np.zeros(0)
    for inflation, tolerance in ((1000, 1e-2), (100, 1e-2), (10, 1e-2), (1, 1e-6)):
        found = optimize.least_squares(_residuals, logs, bounds=ends, ftol=tolerance, args=(inflation, signals))
        logs, slopes = found.x, found.jac
    return np.exp(logs), np.exp(logs) * np.sqrt(np.diagonal(np.linalg.inv(slopes.T @ slopes)))

"""Output-only modal analysis in one call."""

import dataclasses
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Complex, Float

from jaxsysid._messages import check_count, unknown_name
from jaxsysid.estimation.modal import signals, stabilisation, subspace
from jaxsysid.estimation.modal.noise_fit import fitted_noises
from jaxsysid.estimation.modal.stabilisation import Cluster, Diagram, mac
from jaxsysid.estimation.results import reportable
from jaxsysid.models.modal import Modal
from jaxsysid.records.record import Record, check_is_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS = ("data", "covariance")
_USUAL_ORDER, _LEAST_ORDER = 80, 8
# The lags span this many periods of the lowest frequency, if they can.
_PERIODS, _MOST_ROWS = 3, 300
# Samples for each row of the past. With fewer, chance correlations are as large as real ones.
_SAMPLES_A_ROW, _USUAL_SAMPLES_A_ROW = 12, 25


@dataclasses.dataclass(frozen=True, repr=False)
class ModalAnalysis:
    """What `modes` returns, lowest mode first. It prints as a table, and `sid.track` follows it through time."""

    frequencies: Float[np.ndarray, " modes"]
    """Natural ones, in Hz; the damped ones are `sqrt(1 - ratio²)` times these."""
    damping_ratios: Float[np.ndarray, " modes"]
    frequency_sd: Float[np.ndarray, " modes"]
    damping_ratio_sd: Float[np.ndarray, " modes"]
    """By the jackknife over ten parts of the record."""
    shapes: Complex[np.ndarray, "outputs modes"]
    """In the outputs' units, with the largest entry one. Zero at a dead channel."""
    names: tuple[str, ...]
    diagram: Diagram
    method: str
    warnings: list[str]
    _signals: signals.Signals

    def model(self) -> Modal:
        """At the decimated rate and for the live channels, with the excitation and noise that fit the record."""
        if not len(self.frequencies):
            raise ValueError(f"There are no modes to make a model of. {self.warnings[-1]}")
        prepared = self._signals
        scaled = self.shapes[prepared.live] / prepared.scales[:, None]
        scaled, modes = scaled / np.linalg.norm(scaled, axis=0), (self.frequencies, self.damping_ratios)
        excitation, sensors = fitted_noises(Modal(*modes, scaled, dt=prepared.dt), prepared.values)
        noises = {"excitation": excitation, "sensor_scales": sensors * prepared.scales}
        model = Modal(
            *modes,
            scaled * prepared.scales[:, None],
            dt=prepared.dt,
            process_noise=1.0,
            measurement_noise=1.0,
            **noises,
        )
        return model._stationary()

    def __repr__(self) -> str:
        rows = zip(
            self.frequencies, self.frequency_sd, 100 * self.damping_ratios, 100 * self.damping_ratio_sd, strict=True
        )
        lines = [f"{n:4}  {f:14.5g}  {df:7.2g}  {d:11.3g}  {dd:5.2g}" for n, (f, df, d, dd) in enumerate(rows, 1)]
        heading = ["mode  frequency (Hz)       sd  damping (%)     sd"] * bool(lines)
        return "\n".join([self.method, *heading, *lines, *(f"Warning: {text}" for text in self.warnings)])

    def plot(self) -> "Figure":
        """The stabilisation diagram, over the outputs' spectrum."""
        return reportable.as_figure(self)


def _sizes(prepared: signals.Signals, order: int | None, lags: int | None) -> tuple[int, int]:
    """The highest order and the number of lags: as asked, or as many as the record bears."""
    samples, channels = prepared.values.shape
    most_lags = samples // (_SAMPLES_A_ROW * channels + 2)
    usual_lags = samples // (_USUAL_SAMPLES_A_ROW * channels + 2)
    # The shift must leave more rows than the order, or the fit of the state matrix is no fit.
    wanted = order or max(_LEAST_ORDER, min(_USUAL_ORDER, int(((lags or usual_lags) - 1) * channels / 1.5)))
    least_lags = max(3, -(-int(1.25 * wanted) // channels) + 1)
    if lags is not None and lags < least_lags:
        raise ValueError(
            f"The order {wanted} needs at least {least_lags} lags with {channels} channel(s); received {lags}."
        )
    if (lags or least_lags) > most_lags:
        needed = (lags or least_lags) * (_SAMPLES_A_ROW * channels + 2) * prepared.dt
        raise ValueError(
            f"The record is too short for the order {wanted} with {lags or least_lags} lags: that needs "
            f"{needed:.3g} s, and it has {samples * prepared.dt:.3g} s. Lower the order, use fewer channels, or "
            "record for longer."
        )
    spanning = min(max(20, _MOST_ROWS // channels), int(np.ceil(_PERIODS / (prepared.lowest * prepared.dt))))
    return wanted, lags or max(least_lags, min(usual_lags, max(spanning, -(-int(1.5 * wanted) // channels) + 1)))


def _spread(clusters: list[Cluster], others: list[subspace.Realisation]) -> np.ndarray:
    """The jackknife's standard deviations of frequency and damping ratio."""
    found = np.full((len(others), len(clusters)), np.nan, complex)
    for row, realisation in enumerate(others):
        for column, cluster in enumerate(clusters):
            poles, shapes, _ = realisation.poles(cluster.order)
            if len(poles):
                found[row, column] = poles[
                    np.argmin(np.abs(poles / cluster.pole - 1) + 0.1 * (1 - mac(shapes, cluster.shape)))
                ]
    return np.sqrt(len(others) - 1) * np.std([np.abs(found) / (2 * np.pi), -np.real(found) / np.abs(found)], axis=1)


def modes(
    record: Record,
    *,
    band: Any = None,
    method: Literal["data", "covariance"] = "data",
    order: int | None = None,
    lags: int | None = None,
) -> ModalAnalysis:
    """Find the modes of a structure from its response alone, by stochastic subspace identification.

    The excitation is taken to be broad over the band. A record's inputs are not used, and the channels' scales
    and offsets do not matter. With no stable mode, the result is empty and has a warning.

    Args:
        band: `(low, high)` in Hz. The record is decimated to it, and a mode must lie 2 % and half its own
            bandwidth inside. By default, up to twice the highest spectral peak.
        method: Data-driven or covariance-driven.
        order: The highest model order; two for each mode, and well more to take up the noise. 80 by default, or
            what a short record bears.
        lags: The block rows of the past, and of the future. By default they span a few periods of the lowest mode.
    """
    check_is_record(record)
    if method not in _METHODS:
        raise unknown_name("method", method, _METHODS)
    for name, count in (("order", order), ("lags", lags)):
        if count is not None:
            check_count(name, count, 6 if name == "order" else 3)
    prepared = signals.prepared(record, band)
    (samples, channels), (order, lags) = prepared.values.shape, _sizes(prepared, order, lags)
    blocks = subspace.block_covariances(prepared.values, lags)
    whole = subspace.Realisation.of(blocks.sum(axis=0), channels, prepared.dt, method)
    models = {size: whole.poles(size) for size in range(2, min(order, whole.observability.shape[1]) + 1, 2)}
    clusters, diagram = stabilisation.select(
        models, prepared.band, subspace.chance_correlation(prepared.values, lags), samples * prepared.dt
    )
    warnings, shapes, spread = (
        list(prepared.warnings),
        np.zeros((len(prepared.live), len(clusters)), complex),
        np.zeros((2, 0)),
    )
    if clusters:
        left_out = blocks.sum(axis=0) - blocks
        spread = _spread(clusters, [subspace.Realisation.of(rest, channels, prepared.dt, method) for rest in left_out])
        shapes[prepared.live] = prepared.scales[:, None] * np.transpose([cluster.shape for cluster in clusters])
        shapes /= shapes[np.abs(shapes).argmax(axis=0), np.arange(len(clusters))]
    else:
        warnings.append(
            f"No stable mode stands out of the noise from {prepared.band[0]:g} to {prepared.band[1]:.4g} Hz. Check the "
            "channels and the band, or record for longer."
        )
    poles = np.array([cluster.pole for cluster in clusters], complex)
    frequencies, ratios = np.abs(poles) / (2 * np.pi), -np.real(poles) / np.abs(poles)
    # A mode that would ring for longer than the record cannot be told from a steady tone.
    for frequency in frequencies[-np.real(poles) * samples * prepared.dt < 2]:
        warnings.append(f"The mode at {frequency:.4g} Hz hardly decays within the record. It may be a harmonic force.")
    description = f"{method.capitalize()}-driven subspace identification at {1 / prepared.dt:.4g} Hz"
    description += f", {lags} lags, orders to {max(models)}"
    return ModalAnalysis(
        frequencies, ratios, spread[0], spread[1], shapes, record.output_names, diagram, description, warnings, prepared
    )

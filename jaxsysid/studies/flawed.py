"""Simulated records with the flaws of real ones, for an estimator that is told broad ranges and nothing else."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxsysid._messages import unknown_name
from jaxsysid.models import Duffing, shear_building
from jaxsysid.models.sensors import Acceleration
from jaxsysid.records.excitation import band_limited_noise
from jaxsysid.records.record import Record
from jaxsysid.studies.study import Case, Study

Signal = Float[np.ndarray, " samples"]

# A lag is a whole number of ticks of the fine clock, so no interpolation goes into it.
_TICKS = 10
# Samples dropped from the start, so that the record begins in motion.
_RUN_IN = 100
_NOISE = 0.03


class Sizes(NamedTuple):
    """Of the flaws. Levels are in the standard deviations of their channel."""

    offset: float = 0.3
    drift: float = 0.4
    """Over the record."""
    coloured_noise: float = 3 * _NOISE
    pole: float = 0.93
    tone: float = 5 * _NOISE
    cycles: float = 0.147
    """Of the tone, in a sample."""
    clipping: float = 1.7
    lag: int = 13
    """In tenths of a sample."""


def _coloured_noise(count: int, sizes: Sizes, random: np.random.Generator) -> Signal:
    shocks, pole = np.sqrt(1 - sizes.pole**2) * random.normal(size=count), sizes.pole
    return sizes.coloured_noise * scipy.signal.lfilter([1], [1, -pole], shocks, zi=[pole * random.normal()])[0]


def _tone(count: int, sizes: Sizes, random: np.random.Generator) -> Signal:
    return sizes.tone * np.cos(2 * np.pi * (sizes.cycles * np.arange(count) + random.uniform()))


def _spikes(count: int, sizes: Sizes, random: np.random.Generator) -> Signal:
    hits = count // 100
    return random.permutation(np.pad(random.choice([-1, 1], hits) * random.uniform(1, 3, hits), (0, count - hits)))


# What each adds to the sensor's reading, in that reading's standard deviations.
_ADDED: dict[str, Callable[[int, Sizes, np.random.Generator], Signal]] = {
    "offset": lambda count, sizes, random: np.full(count, sizes.offset),
    "drift": lambda count, sizes, random: np.linspace(0, sizes.drift, count),
    "coloured_noise": _coloured_noise,
    "tone": _tone,
    "spikes": _spikes,
}
FLAWS = (*_ADDED, "clipping", "inverted", "late_sensor", "early_input", "input_offset")


@dataclass(frozen=True, kw_only=True)
class FlawedStudy(Study):
    """Its `system` has no noise levels and no start, since the estimator is given that model."""

    flaws: tuple[str, ...]
    process_noise: float
    channel: int = 0
    """The output that has the flaws of a sensor."""
    sizes: Sizes = field(default_factory=Sizes)

    @property
    def is_constant(self) -> bool:
        """Plain maximum likelihood is misled by these records, so it is no yardstick for them."""
        return False

    def case(self, seed: int = 0) -> Case:
        """Records of one seed differ by their flaws alone."""
        for flaw in set(self.flaws) - set(FLAWS):
            raise unknown_name("flaw", flaw, FLAWS)
        ticks = _TICKS * (_RUN_IN + np.arange(round(self.duration / self.dt)))
        tick, shaken = self.dt / _TICKS, self.system().replace({"process_noise": self.process_noise})
        clock = {"dt": tick, "duration": (ticks[-1] + self.sizes.lag) * tick, "oversampling": 1}
        fine = Study.case(replace(self, system=lambda: shaken, **clock), seed)
        inputs, outputs = np.asarray(fine.record.inputs), np.asarray(fine.record.outputs)
        inputs = inputs[ticks + self.sizes.lag * ("early_input" in self.flaws)]
        inputs = inputs + self.sizes.offset * inputs.std(axis=0) * ("input_offset" in self.flaws)
        measured = outputs[ticks]
        measured[:, self.channel] = self._spoilt(
            outputs[ticks - self.sizes.lag * ("late_sensor" in self.flaws), self.channel], seed
        )
        record = Record(
            inputs,
            measured,
            dt=self.dt,
            input_units=fine.record.input_units,
            output_names=fine.record.output_names,
            output_units=fine.record.output_units,
        )
        model = self.system().replace({name: low for name, (low, _) in self.unknowns.items()})
        return replace(fine, model=model, record=record, states=fine.states[ticks])

    def _spoilt(self, reading: Signal, seed: int) -> Signal:
        size = reading.std()
        reading = -reading if "inverted" in self.flaws else reading
        for stream, (flaw, added) in enumerate(_ADDED.items()):
            if flaw in self.flaws:
                reading = reading + size * added(len(reading), self.sizes, np.random.default_rng([seed, stream]))
        limit = self.sizes.clipping * size
        return np.clip(reading, -limit, limit) if "clipping" in self.flaws else reading


SYSTEMS = {
    "duffing": FlawedStudy(
        name="flawed-duffing",
        summary="A Duffing oscillator whose sensor has an offset, and whose force was logged 1.3 samples early.",
        system=lambda: Duffing(1.0, 1.0, 160.0, cubic=2e5),
        process_noise=0.008,
        excitation=lambda times, key: band_limited_noise(times, band=(0, 6), rms=0.6, key=key),
        dt=0.02,
        duration=30,
        outputs={"displacement": "m"},
        input_unit="N",
        noise_share=_NOISE,
        unknowns={"damping": (0.05, 10), "stiffness": (20, 1000), "cubic": (1e4, 4e6)},
        filter=None,
        method="auto",
        flaws=("offset", "early_input"),
    ),
    "building": FlawedStudy(
        name="flawed-building",
        summary="Three storeys on moving ground; the second floor's accelerometer is inverted, and picks up a hum.",
        system=lambda: shear_building(
            [300, 200, 100], [5e5, 4e5, 2e5], [800, 500, 250], [Acceleration(f"floor{number}") for number in (1, 2, 3)]
        ),
        process_noise=1.5,
        excitation=lambda times, key: band_limited_noise(times, band=(0, 20), rms=1.0, key=key),
        dt=0.01,
        duration=15,
        outputs={f"floor{number}": "m/s²" for number in (1, 2, 3)},
        input_unit="m/s²",
        noise_share=_NOISE,
        unknowns={
            f"storey{number}.{name}": span
            for name, span in (("stiffness", (5e4, 2e6)), ("damping", (20, 5000)))
            for number in (1, 2, 3)
        },
        filter=None,
        method="auto",
        flaws=("inverted", "tone"),
        channel=1,
    ),
}
STUDIES = list(SYSTEMS.values())


def flawed_case(system: str, flaws: Sequence[str] = (), seed: int = 0) -> Case:
    """A record of the `duffing` or the `building`, with any of `FLAWS`."""
    if system not in SYSTEMS:
        raise unknown_name("system", system, SYSTEMS)
    return replace(SYSTEMS[system], flaws=(flaws,) if isinstance(flaws, str) else tuple(flaws)).case(seed)

"""A stream's meter readings as volumes, by the thermometers and densitometers beside them."""

import numpy as np

from pfleak.arrays import Floats, held, in_place_kernel
from pfleak.hydraulics.line_fill import NEARBY, liquid_of, product_range
from pfleak.identification.liquid import believable, standard_density
from pfleak.pipeline.fluids import STANDARD_TEMPERATURE
from pfleak.pipeline.pipeline import Pipeline


class MeterCorrection:
    """Gives `standard` volumes, at 20 °C, or else the volumes that pass each meter.

    Rows are in SI units and the pipeline's sensor order. Each gauge starts from its first `opening` reading.
    """

    def __init__(self, pipeline: Pipeline, opening: Floats, *, standard: bool) -> None:
        self._pipeline, self._standard, self._usual_density = pipeline, standard, product_range(pipeline)[0]
        # By meter: whether it reads mass, and the thermometer and the densitometer that correct it.
        self._meters = {
            column: (
                sensor.reads_in("kg/s"),
                self._nearest("temperature", sensor.position, np.inf),
                self._nearest("density", sensor.position, NEARBY * pipeline.length),
            )
            for column, sensor in enumerate(pipeline.sensors)
            if sensor.measures == "flow"
        }
        self._gauges = {gauge for _, *own in self._meters.values() for gauge in own if gauge is not None}
        count = len(pipeline.sensors)
        self._last, self._latest, self._late = (
            np.full((count, 2), np.nan),
            np.full(count, np.nan),
            np.zeros(count),
        )
        for gauge in self._gauges:
            readings = self._believable(gauge, opening[:, gauge])
            self._latest[gauge] = np.append(readings[np.isfinite(readings)], np.nan)[0]

    def volumes(self, values: Floats) -> tuple[Floats, Floats]:
        """The next rows with their meters corrected; and by what share heat has swollen the liquid more at
        one meter than at another.
        """
        if not self._gauges:
            return values, np.zeros(len(values))
        expansions = []
        latest, values = {gauge: self._held(gauge, values[:, gauge]) for gauge in self._gauges}, values.copy()
        for column, (by_mass, thermometer, densitometer) in self._meters.items():
            temperature = (
                np.full(len(values), STANDARD_TEMPERATURE) if thermometer is None else latest[thermometer]
            )
            density = np.full(len(values), self._usual_density)
            if densitometer is not None:
                density = standard_density(self._pipeline, latest[densitometer], temperature)
            expansion = liquid_of(self._pipeline, density, temperature).expansion
            factors = density / self._pipeline.fluid.density if by_mass else expansion
            if self._pipeline.sensors[column].reads_standard_volume:
                factors = np.ones(len(values))
            _correct(
                values[:, column], factors if self._standard else factors / expansion, self._last[column]
            )
            expansions.append(expansion)
        return values, np.ptp(expansions, axis=0)

    def _nearest(self, measures: str, position: float, within: float) -> int | None:
        sensors = self._pipeline.sensors
        away = {n: abs(s.position - position) for n, s in enumerate(sensors) if s.measures == measures}
        return min((n for n in away if away[n] < within), key=away.__getitem__, default=None)

    def _believable(self, gauge: int, readings: Floats) -> Floats:
        measures = self._pipeline.sensors[gauge].measures
        return np.where(believable(self._pipeline, measures, readings), readings, np.nan)

    def _held(self, gauge: int, readings: Floats) -> Floats:
        """A gauge's latest reading at each row."""
        readings = np.append(self._latest[gauge], self._believable(gauge, readings))
        is_density = self._pipeline.sensors[gauge].measures == "density"
        usual = self._usual_density if is_density else STANDARD_TEMPERATURE
        if np.isnan(readings[0]) and np.isfinite(readings).any():
            # A gauge that joins late counts from its first reading, or the flow would jump.
            self._late[gauge] = readings[np.isfinite(readings).argmax()] - usual
        readings = held(readings)
        self._latest[gauge] = readings[-1]
        return np.nan_to_num(readings[1:] - self._late[gauge], nan=usual)


@in_place_kernel
def _correct(readings: Floats, factors: Floats, last: Floats) -> None:
    """Divide in place. A reading that repeats gives the same flow again, so that a frozen meter shows."""
    for row in range(len(readings)):
        if not np.isnan(readings[row]):
            if readings[row] != last[0]:
                last[0], last[1] = readings[row], readings[row] / factors[row]
            readings[row] = last[1]

"""The line and its pressure and flow sensors, as the detector sees them."""

import numpy as np

from pfleak.arrays import Floats, in_place_kernel, kernel
from pfleak.errors import MethodError
from pfleak.hydraulics.chain import Chain, segment_joints
from pfleak.hydraulics.line_fill import NEARBY, liquid_of, product_range
from pfleak.pipeline.fluids import STANDARD_TEMPERATURE
from pfleak.pipeline.pipeline import Pipeline
from pfleak.preparation.bad_readings import reading_limits
from pfleak.preparation.calibration import Calibration, calibrate
from pfleak.preparation.liquid import believable, standard_density
from pfleak.records.traces import Probes, is_hydraulic, trace_of
from pfleak.signals.spikes import head_per_unit

# No sensor is trusted to resolve less than a wave of this velocity, m/s.
_FINEST_VELOCITY = 5e-5
_NO_SAMPLES = np.zeros(0)


class Layout(Probes):
    """The pressure, head and flow sensors from inlet to outlet, on a line full of its mean product.

    Attributes:
        to_head: Metres of head in a wave that moves the sensor by one unit.
        noise_floor: The stated noise, or the least that is believed.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline, every = pipeline, pipeline.sensors
        hydraulic = [index for index, sensor in enumerate(every) if is_hydraulic(sensor)]
        if not hydraulic:
            raise MethodError(
                "The pipeline lists no pressure or flow sensor. Add a [[sensor]] table for each."
            )
        self._order = sorted(hydraulic, key=lambda index: pipeline.chainage(every[index]))
        self.sensors = sensors = [every[index] for index in self._order]
        # What readings of 0 and 1 become gives each sensor's shift and scale.
        traces = [trace_of(sensor, pipeline, _NO_SAMPLES, np.array([0.0, 1e9])) for sensor in sensors]
        super().__init__(traces)
        self.zeros, top = np.transpose([trace.values for trace in traces])
        self._scale = (top - self.zeros) / 1e9
        joints, (self._usual_density, _) = segment_joints(pipeline), product_range(pipeline)
        liquid = liquid_of(pipeline, np.full(len(joints) - 1, self._usual_density), STANDARD_TEMPERATURE)
        self.chain = Chain(pipeline, joints, liquid)
        self.clock_offsets = np.array([sensor.clock_offset for sensor in sensors])
        stated = [sensor.amount_si(sensor.drift_per_day, pipeline.fluid) for sensor in sensors]
        self.drifts = np.array(stated, float) * self._scale
        self.limits = reading_limits(pipeline)[self._order] * self._scale
        self.to_head = head_per_unit(pipeline, ~self.is_head, self.positions)
        finest_head = _FINEST_VELOCITY * pipeline.sections[0].area * pipeline.impedances[0]
        self.noise_floor = np.maximum(
            [trace.stated_noise or 0.0 for trace in traces], finest_head / self.to_head
        )

        # By meter: whether it reads mass, and the thermometer and the densitometer that correct it.
        self._meters = {
            column: (
                sensor.reads_in("kg/s"),
                self._nearest("temperature", sensor.position, np.inf),
                self._nearest("density", sensor.position, NEARBY * pipeline.length),
            )
            for column, sensor in enumerate(sensors)
            if sensor.measures == "flow"
        }
        self._gauges = {gauge for _, *own in self._meters.values() for gauge in own if gauge is not None}
        self._last = np.full((len(sensors), 2), np.nan)
        self._latest, self._late = np.full(len(every), np.nan), np.zeros(len(every))

    @property
    def liquid_varies(self) -> bool:
        """Whether batches or heat change the line's weight, friction and storage."""
        table = not isinstance(self.pipeline.fluid.kinematic_viscosity, float)
        return table or len(self.pipeline.products) > 1

    def pick(self, values: Floats) -> Floats:
        """These sensors' columns, from rows in the pipeline's sensor order."""
        return values[:, self._order]

    def calibration(self, levels: Floats, noise: Floats, present: np.ndarray) -> Calibration:
        """The steady state that the `present` sensors' levels show."""
        return calibrate(self.chain, self.only(present), levels[present], noise[present])

    def open(self, values: Floats) -> None:
        """Take each thermometer's and densitometer's first reading from the opening rows."""
        self._last[:] = np.nan
        for gauge in self._gauges:
            readings = self._believable(gauge, values[:, gauge])
            self._latest[gauge] = np.append(readings[np.isfinite(readings)], np.nan)[0]

    def heads_and_flows(self, values: Floats) -> Floats:
        """Piezometric heads and flows at 20 °C, from the next SI rows in the pipeline's sensor order.

        A last column has how much more heat has swollen the liquid at the first meter than at the last.
        """
        converted = np.zeros((len(values), len(self.columns) + 1))
        for column, own in enumerate(self._order):  # NumPy is slow along rows this short.
            converted[:, column] = values[:, own] * self._scale[column] + self.zeros[column]
        # A row with no reading at all must stay empty, or an outage would pass for samples.
        if np.isnan(converted[:, 0]).any():
            converted[np.isnan(converted[:, :-1]).all(axis=1), -1] = np.nan
        if not self._gauges:
            return converted
        latest, expansions = {gauge: self._held(gauge, values[:, gauge]) for gauge in self._gauges}, []
        for column, (by_mass, thermometer, densitometer) in self._meters.items():
            temperature = (
                np.full(len(values), STANDARD_TEMPERATURE) if thermometer is None else latest[thermometer]
            )
            density = np.full(len(values), self._usual_density)
            if densitometer is not None:
                density = standard_density(self.pipeline, latest[densitometer], temperature)
            expansion = liquid_of(self.pipeline, density, temperature).expansion
            factors = density / self.pipeline.fluid.density if by_mass else expansion
            _correct(converted[:, column], factors, self._last[column])
            expansions += [expansion] if self.is_flow[column] else []
        converted[:, -1] += expansions[0] - expansions[-1] if expansions else 0.0
        return converted

    def _nearest(self, measures: str, position: float, within: float) -> int | None:
        sensors = self.pipeline.sensors
        away = {n: abs(s.position - position) for n, s in enumerate(sensors) if s.measures == measures}
        return min((n for n in away if away[n] < within), key=away.__getitem__, default=None)

    def _believable(self, gauge: int, readings: Floats) -> Floats:
        return np.where(
            believable(self.pipeline, self.pipeline.sensors[gauge].measures, readings), readings, np.nan
        )

    def _held(self, gauge: int, readings: Floats) -> Floats:
        """A gauge's latest reading at each row."""
        readings = np.append(self._latest[gauge], self._believable(gauge, readings))
        is_density = self.pipeline.sensors[gauge].measures == "density"
        usual = self._usual_density if is_density else STANDARD_TEMPERATURE
        if np.isnan(readings[0]) and np.isfinite(readings).any():
            # A gauge that joins late counts from its first reading, or the flow would jump.
            self._late[gauge] = readings[np.isfinite(readings).argmax()] - usual
        held(readings)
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


@kernel
def held(readings: Floats) -> Floats:
    """Fill each gap, in place, with the reading before it."""
    for row in range(1, len(readings)):
        if np.isnan(readings[row]):
            readings[row] = readings[row - 1]
    return readings

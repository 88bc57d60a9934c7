"""The line and its pressure and flow sensors, as the detector sees them."""

import numpy as np

from pfleak.arrays import Floats
from pfleak.errors import MethodError
from pfleak.hydraulics.chain import Chain, segment_joints
from pfleak.hydraulics.line_fill import liquid_of, product_range
from pfleak.identification.steady_fit import SteadyFit, fit_steady
from pfleak.pipeline.fluids import STANDARD_TEMPERATURE
from pfleak.pipeline.pipeline import Pipeline
from pfleak.signals.bad_readings import reading_limits
from pfleak.signals.spikes import head_per_unit
from pfleak.signals.traces import Probes, is_hydraulic, trace_of

# No sensor is trusted to resolve less than a wave of this velocity, m/s.
_FINEST_VELOCITY = 5e-5
_NO_SAMPLES = np.zeros(0)


class Layout(Probes):
    """The pressure, head and flow sensors from inlet to outlet, on a line full of its mean product.

    Attributes:
        to_head: Metres of head in a wave that moves the sensor by one unit.
        usual_flow: That at 1 m/s, which sets the scale where no meter does.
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
        joints, (density, _) = segment_joints(pipeline), product_range(pipeline)
        liquid = liquid_of(pipeline, np.full(len(joints) - 1, density), STANDARD_TEMPERATURE)
        self.chain = Chain(pipeline, joints, liquid)
        self.usual_flow = float(self.chain.areas.min())
        self.clock_offsets = np.array([sensor.clock_offset for sensor in sensors])
        stated = [sensor.amount_si(sensor.drift_per_day, pipeline.fluid) for sensor in sensors]
        self.drifts = np.array(stated, float) * self._scale
        self.limits = reading_limits(pipeline)[self._order] * self._scale
        self.to_head = head_per_unit(pipeline, ~self.is_head, self.positions)
        finest_head = _FINEST_VELOCITY * pipeline.sections[0].area * pipeline.impedances[0]
        self.noise_floor = np.maximum(
            [trace.stated_noise or 0.0 for trace in traces], finest_head / self.to_head
        )

    @property
    def liquid_varies(self) -> bool:
        """Whether batches or heat change the line's weight, friction and storage."""
        table = not isinstance(self.pipeline.fluid.kinematic_viscosity, float)
        return table or len(self.pipeline.products) > 1

    def can_watch(self, live: np.ndarray) -> bool:
        """Whether the `live` sensors could show a leak."""
        return len(set(self.positions[live])) > 1

    def steady_fit(self, levels: Floats, noise: Floats, present: np.ndarray) -> SteadyFit:
        """The steady state that the `present` sensors' levels show."""
        return fit_steady(self.chain, self.only(present), levels[present], noise[present])

    def heads_and_flows(self, values: Floats) -> Floats:
        """These sensors' piezometric heads and flows, from SI rows in the pipeline's sensor order."""
        converted = np.empty((len(values), len(self.columns)))
        for column, own in enumerate(self._order):  # NumPy is slow along rows this short.
            converted[:, column] = values[:, own] * self._scale[column] + self.zeros[column]
        return converted

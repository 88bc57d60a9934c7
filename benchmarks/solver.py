"""The solver against rthym-moc on 1,000 reaches with steady friction: python benchmarks/solver.py"""

import rthym_moc
from timing import finish, speed_up

import pfleak

REACHES, STEPS, TIME_STEP = 1000, 50_000, 0.001
FOOT = 0.3048
WAVE_SPEED = 4000 * FOOT  # what rthym-moc gives a pipe with no wall data
LENGTH, BORE, FLOW, HEAD = REACHES * TIME_STEP * WAVE_SPEED, FOOT, 0.03, 100.0

line = pfleak.Pipeline(
    pipe={"length": LENGTH, "diameter": BORE, "roughness": "0.1 mm", "wave_speed": WAVE_SPEED},
    sensors=[{"column": "H", "measures": "head", "position": LENGTH}],
)
peer = rthym_moc.MOCSolver()
peer.add_node(rthym_moc.node_si("tank", "PressureBoundary", head_m=HEAD))
peer.add_node(rthym_moc.node_si("end", "Junction", head_m=HEAD))
peer.add_pipe(
    rthym_moc.pipe_si(
        "pipe", "tank", "end", length_m=LENGTH, diameter_mm=1000 * BORE, roughness=130, flow_m3s=FLOW
    )
)


def ours():
    """The whole public call, checks and sampling at every step included."""
    return pfleak.simulate(
        line,
        duration=STEPS * TIME_STEP,
        inlet={"type": "reservoir", "head": HEAD},
        outlet={"type": "flow", "flow": [[0, FLOW], [0, 0]]},
        reaches=REACHES,
        sample_rate=1 / TIME_STEP,
    )["H"]


def theirs():
    run = peer.run(total_time=STEPS * TIME_STEP, dt=TIME_STEP, usf_tau=TIME_STEP, k_bru=0)
    return run["node_head"]["end"] * FOOT


def reaches_crossed(head):
    """Half the steps that the wave takes to return, which shows the size of a solver's grid."""
    return int((head[1:] < HEAD).argmax()) // 2


if __name__ == "__main__":
    assert abs(reaches_crossed(ours()) - reaches_crossed(theirs())) <= 1, "the two grids differ"
    finish([speed_up(f"Solver, {REACHES * STEPS:.0e} node steps", ours, theirs, target=3)])

"""The paper's controller with a process for each tank. Neighbours exchange only their potentials.

python examples/process_per_tank.py
"""

import multiprocessing
from multiprocessing.connection import Connection

import gymnasium as gym
import numpy as np

import dmac_gym


def run_tank(tank, sensor: Connection, outlets: list[Connection], inlets: list[Connection]) -> None:
    """Read this tank's level at each step, and set the pumps of the pipes that start here."""
    inflow = 0.0
    while (level := sensor.recv()) is not None:
        potential = tank.step(level, inflow)
        for neighbour in outlets + inlets:
            neighbour.send(potential)
        # Both ends of a pipe work out the same flow, so each knows its own inflow without asking.
        leaving = [tank.b * (potential - neighbour.recv()) for neighbour in outlets]
        arriving = [tank.b * (neighbour.recv() - potential) for neighbour in inlets]
        inflow = tank.b * (sum(arriving) - sum(leaving))
        sensor.send(leaving)


def play(env: gym.Env) -> list[tuple[np.ndarray, np.ndarray]]:
    """One episode, in which the environment stands in for the real tanks. Returns observations and flows."""
    network, context = env.unwrapped.network, multiprocessing.get_context("spawn")
    live, (sources, targets) = dmac_gym.deploy("minimax", network), network.edges.T
    wires, sensors = [context.Pipe() for _ in network.edges], [context.Pipe() for _ in network.labels]
    for node, label in enumerate(network.labels):
        outlets = [wires[edge][0] for edge in np.flatnonzero(sources == node)]
        inlets = [wires[edge][1] for edge in np.flatnonzero(targets == node)]
        given = live.node(label), sensors[node][1], outlets, inlets
        context.Process(target=run_tank, args=given, daemon=True).start()

    steps, (observation, _), ended = [], env.reset(seed=0), False
    while not ended:
        flows = np.empty(network.n_edges)
        for (sensor, _), level in zip(sensors, observation[:, 0], strict=True):
            sensor.send(level)
        for node, (sensor, _) in enumerate(sensors):
            flows[sources == node] = sensor.recv()
        steps.append((observation, flows))
        observation, _, _, ended, _ = env.step(flows)
    for sensor, _ in sensors:
        sensor.send(None)
    return steps


if __name__ == "__main__":
    env = gym.make("dmac_gym/BufferNetwork-v0", network="tree:5", disturbance="sine")
    central = dmac_gym.load_policy("minimax", env)
    gap = max(np.abs(flows - central.predict(observation)[0]).max() for observation, flows in play(env))
    print(f"Five processes give the environment's flows, to within {gap:.1g}.")

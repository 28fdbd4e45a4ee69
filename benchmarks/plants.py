"""Seeded, simulated networks with recycles, for the benchmarks and the tests."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import dr_pyomo as dr

OUTSIDE = -1


@dataclass(frozen=True)
class Network:
    """Streams from `source` to `destination`, with true flows and fractions that close every balance."""

    nodes: int
    source: np.ndarray
    destination: np.ndarray
    flow: np.ndarray
    fraction: np.ndarray

    def incidence(self) -> sp.csr_array:
        streams = np.arange(len(self.flow))
        ends = np.concatenate([self.destination, self.source])
        inside = ends != OUTSIDE
        signs = np.repeat([1.0, -1.0], len(streams))
        return sp.csr_array((signs[inside], (ends[inside], np.tile(streams, 2)[inside])), (self.nodes, len(streams)))

    def flowsheet(self, components: int, sum_to_one: bool = False) -> dr.Flowsheet:
        plant = dr.Flowsheet(components=[f"C{c}" for c in range(components)], sum_to_one=sum_to_one)
        incidence = self.incidence()
        for node in range(self.nodes):
            row = slice(*incidence.indptr[node : node + 2])
            streams, signs = incidence.indices[row], incidence.data[row]
            inlets, outlets = ([f"S{s}" for s in streams[side]] for side in (signs > 0, signs < 0))
            plant.add_component(f"node{node}", dr.Node(inlets=inlets, outlets=outlets))
        return plant

    def truth(self, components: int) -> dict[str, float]:
        """The flows, then each component's fractions, by variable name."""
        values = {f"S{s}.flow": flow for s, flow in enumerate(self.flow.tolist())}
        for c in range(components):
            values |= {f"S{s}.fraction[C{c}]": x for s, x in enumerate(self.fraction[:, c].tolist())}
        return values


def network(nodes: int, seed: int = 0, reach: int = 8, header_streams: int = 0) -> Network:
    """Each node feeds the next, and a product or another node within `reach`, upstream or down.

    With `header_streams`, the middle node also serves that many others.
    """
    rng = np.random.default_rng(seed)
    links = [(OUTSIDE, 0)]
    for node in range(nodes):
        links.append((node, node + 1 if node + 1 < nodes else OUTSIDE))
        other = int(node + rng.integers(-reach, reach + 1))
        links.append((node, other if 0 <= other < nodes and other != node and rng.random() < 0.6 else OUTSIDE))
        if rng.random() < 0.5:
            links.append((OUTSIDE, node))
    header = nodes // 2
    for other in rng.permutation(np.delete(np.arange(nodes), header))[:header_streams].tolist():
        links.append((header, other) if rng.random() < 0.5 else (other, header))
    source, destination = np.array(links).T

    inner = source != OUTSIDE
    amounts = np.zeros((len(links), 3))
    for component in range(3):
        share = rng.uniform(0.5, 1.5, len(links)) * inner
        share[inner] /= np.bincount(source[inner], share[inner], nodes)[source[inner]]
        fed = rng.uniform(10, 50, len(links)) * ~inner
        linking = inner & (destination != OUTSIDE)
        passed = sp.csc_array((share[linking], (destination[linking], source[linking])), (nodes, nodes))
        through = spsolve(
            sp.eye_array(nodes, format="csc") - passed, np.bincount(destination[~inner], fed[~inner], nodes)
        )
        amounts[:, component] = fed + share * np.atleast_1d(through)[source]
    flow = amounts.sum(axis=1)
    return Network(nodes, source, destination, flow, amounts / flow[:, None])


def instrumented(
    truth: dict[str, float], seed: int = 0, unmeasured: float = 0.0, share: float = 0.02
) -> list[dr.Sensor]:
    """A sensor, tagged with its variable's name, on all but a share of the variables."""
    kept = np.random.default_rng(seed).random(len(truth)) >= unmeasured
    return [
        dr.Sensor(name, name, share * abs(value))
        for (name, value), keep in zip(truth.items(), kept, strict=True)
        if keep
    ]


def noisy(sensors: list[dr.Sensor], truth: dict[str, float], seed: int = 0, level: float = 1.0) -> dict[str, float]:
    noise = level * np.random.default_rng([seed, 1]).standard_normal(len(sensors))
    return {s.tag: truth[s.variable] + s.sigma * error for s, error in zip(sensors, noise.tolist(), strict=True)}

"""Plants small enough to solve by hand."""

import pyomo.environ as pyo

import dr_pyomo as dr


def tee(**flowsheet):
    """A = B + C"""
    plant = dr.Flowsheet(**flowsheet)
    plant.tee = dr.Splitter(inlet="A", outlets=["B", "C"])
    return plant


def meters(streams, sigma=1.0, **options):
    return [dr.Sensor(stream, f"{stream}.flow", sigma, **options) for stream in streams]


def plain_model(*names):
    model = pyo.ConcreteModel()
    for name in names:
        model.add_component(name, pyo.Var())
    return model

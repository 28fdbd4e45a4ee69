import numpy as np
import pytest

import dr_pyomo as dr
from benchmarks.plants import instrumented, network, noisy
from benchmarks.repeated_solve import CasadiPeer
from dr_pyomo.case.examples import bundled


@pytest.mark.parametrize("name", bundled())
def test_the_fast_path_and_ipopt_agree(name, capfd):
    case = dr.load_case(bundled()[name])
    fast, ipopt = (case.reconciler("wls", solver).solve(case.readings) for solver in ("auto", "ipopt"))
    assert (fast.solver, ipopt.solver) == ("gauss_newton", "ipopt")
    assert ((fast.variables.value - ipopt.variables.value).abs() <= 1e-5 * fast.variables.sigma + 1e-12).all()
    assert ipopt.variables.sigma.tolist() == pytest.approx(fast.variables.sigma.tolist(), rel=1e-5)
    assert capfd.readouterr() == ("", "")


def test_a_large_plant_agrees_with_ipopt_used_directly():
    plant = network(400, header_streams=50)
    truth = plant.truth(2)
    sensors = instrumented(truth)
    readings = noisy(sensors, truth)
    result = dr.reconcile(plant.flowsheet(2), sensors, readings, "wls")
    peer = CasadiPeer(plant, np.arange(len(sensors)), np.array([sensor.sigma for sensor in sensors]))
    ours = result.variables.loc[list(truth)]
    assert (np.abs(ours.value - peer.solve(np.array(list(readings.values())))) < 1e-3 * ours.sigma).all()
    assert result.global_test.dof == 3 * 400

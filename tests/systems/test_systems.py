import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import kurtosis, skew

import cgkn
from cgkn.replication.paper.truth import enso_ensembles
from cgkn.scoring.metrics import autocorrelation, nrmse
from cgkn.systems import basin, enso, kolmogorov, kuramoto
from cgkn.systems.datasets import average_enso, simulate_enso_fields
from cgkn.systems.lorenz96 import lorenz96

pytestmark = pytest.mark.xdist_group("systems")

# Targets and tolerances for one 2000-year run, mostly read from the paper's figure 3.6.
# A number in place of a statistic's name is the lag, in days, of an autocorrelation.
ENSO_STATISTICS = {
    "T_E": {
        "mean": (0.01, 0.03), "std": (0.83, 0.08), "skewness": (0.41, 0.25), "kurtosis": (4.8, 1.8),
        90: (0.808, 0.02), 180: (0.462, 0.04), 360: (-0.07, 0.07), 720: (-0.465, 0.08),
        1080: (0.098, 0.12), 1440: (0.147, 0.11), 1800: (-0.107, 0.13),
        "first zero": (0.917, 0.08), "minimum": (-0.468, 0.09), "lag of minimum": (1.93, 0.15),
    },
    "H_W": {
        "mean": (-0.1, 0.65), "std": (10.6, 1.1), "skewness": (-0.53, 0.3), "kurtosis": (4.4, 1.1),
        90: (0.771, 0.02), 180: (0.46, 0.04), 360: (-0.01, 0.07), 720: (-0.352, 0.08),
        1080: (0.11, 0.12), 1440: (0.158, 0.11), 1800: (-0.059, 0.13),
        "first zero": (0.986, 0.08), "minimum": (-0.356, 0.09), "lag of minimum": (1.88, 0.15),
    },
    "a_p": {
        "std": (3.24, 0.4), "skewness": (0.21, 0.35), "kurtosis": (9.1, 1.6),
        15: (0.617, 0.035), 30: (0.369, 0.035), 60: (0.135, 0.035),
    },
    "T_W": {"std": (0.367, 0.02)},
    "T_C": {"std": (0.602, 0.03), "mean": (-0.044, 0.03)},
    "H_C": {"std": (10.1, 1.1)},
    "H_E": {"std": (10.6, 1.1)},
}  # fmt: skip


@pytest.fixture(scope="module")
def enso_run():
    return cgkn.simulate("enso").to_dataframe()


def test_psbse_is_the_authors_data_set(psbse_values):
    expected = [
        (1.19914688, 1.10035944, 0.81838638),
        (-1.32188593, 0.75839457, -0.01513545),
        (-0.19139478, -0.56428748, 0.11299476),
    ]
    assert len(psbse_values) == 100_000
    np.testing.assert_allclose(psbse_values[[1, 1000, 99_999]], expected, rtol=0, atol=1e-8)


def test_the_lorenz96_ensemble_mean_follows_an_ode_solver():
    def drift(_, x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    system = lorenz96(12)
    start = system.simulate(500, 0)[-1]
    exact = solve_ivp(drift, (0, 0.05), start, t_eval=np.arange(6) / 100, rtol=1e-9).y.T
    np.testing.assert_allclose(system.ensemble_mean(start[None], 5, 2000, 0)[0], exact, atol=0.04)


def test_enso_deterministic_rows():
    expected = {
        0: (0.00106, 0.00156, 0.00063, 3.75563, 0.06677, 0.05682, 0.00014),
        89: (0.30296, 0.45806, 0.08841, 3.75563, 4.77260, 11.96599, 2.85464),
        179: (0.18416, 0.34376, 0.39744, 0, -4.77850, 2.01276, 10.51719),
        359: (-0.06441, -0.01727, 0.73727, 0, -6.74762, -5.43809, 1.58332),
        1079: (0.19734, 0.26457, -0.27860, 0, 3.77273, 2.01794, -2.53345),
    }
    state, outputs = enso.rest(), []
    for n in range(2160):
        state[enso.BURST] = n < 180
        enso.step_ocean(state, n, np.empty_like(state), enso.PAPERS)
        outputs.append(state[:, 0] @ enso.OUTPUTS)
    rows = np.reshape(outputs, (-1, 2, 7)).mean(1)
    np.testing.assert_allclose(rows[list(expected)], list(expected.values()), rtol=0, atol=2e-5)


def test_enso_atmosphere_over_a_uniform_ocean():
    wind = np.empty((enso.NODES, 1))
    enso.zonal_wind(np.ones_like(wind), wind, np.empty(1))
    np.testing.assert_allclose(wind[[0, 27, 55], 0], [0.32673, 0.01167, -0.31506], atol=1e-5)


@pytest.mark.parametrize("name", ENSO_STATISTICS)
def test_enso_statistics(enso_run, name):
    x = enso_run[name].to_numpy()
    acf = autocorrelation(x, 1800)
    measured = dict(enumerate(acf)) | {"mean": x.mean(), "std": x.std(), "skewness": skew(x)}
    measured |= {"kurtosis": kurtosis(x, fisher=False), "first zero": (acf < 0).argmax() / 360}
    measured |= {"minimum": acf.min(), "lag of minimum": acf.argmin() / 360}
    for statistic, (target, tolerance) in ENSO_STATISTICS[name].items():
        assert measured[statistic] == pytest.approx(target, abs=tolerance), statistic


def test_enso_correlations(enso_run):
    assert enso_run["T_E"].corr(enso_run["H_W"]) == pytest.approx(-0.762, abs=0.02)
    # A day is the mean of two steps, which correlates successive wind shocks.
    shocks = enso_run["a_p"] - 0.967 * enso_run["a_p"].shift()
    assert shocks.autocorr() == pytest.approx(0.167, abs=0.01)


def test_enso_autocorrelations_follow_the_papers_figure(enso_run, external):
    curves = pd.read_csv(external("published/enso_curves.csv")).query("curve == 'acf'")
    assert curves["variable"].nunique() == 3
    for name, curve in curves.groupby("variable"):
        days = np.rint(curve["x"] * 360).astype(int)
        ours = autocorrelation(enso_run[name].to_numpy(), days.max())[days]
        assert np.abs(ours - curve["y"]).max() < 0.10


def test_the_enso_ensembles_use_the_stored_states_and_observations():
    fields = simulate_enso_fields(104 * 360, seed=3)
    values, states = average_enso(fields).to_dataframe().to_numpy(), fields["state"].values
    paths = enso_ensembles.ensemble_mean(values[::360], states, 3, 20, 0, False)
    assert nrmse(values[3::360, 4:], paths[:, 3, 4:]) < 0.03
    noise = 0.1 * values[:, :4].std(0)
    mean, _ = enso_ensembles.ensemble_filter(
        values[:1440, :4], enso.OUTPUTS, states[4:], noise, 0, False
    )
    assert nrmse(values[720:1440, 4:], mean[720:]) < 0.1


def test_kuramoto_sivashinsky_agrees_with_a_general_stiff_solver():
    k = kuramoto.WAVENUMBERS

    def rate(_, u):
        u_x, linear = (np.fft.irfft(factor * np.fft.rfft(u)) for factor in (1j * k, k**2 - k**4))
        return linear - u * u_x

    start = kuramoto.start(0)
    exact = solve_ivp(rate, (0, 1), start, "LSODA", rtol=1e-8, atol=1e-9).y[:, -1]
    assert np.abs(exact - start).max() > 0.1
    np.testing.assert_allclose(kuramoto.advance(start), exact, atol=1e-3)


def test_kolmogorov_flow_holds_its_laminar_state_and_carries_a_ripple_along():
    y, x = np.meshgrid(kolmogorov.points(), kolmogorov.points(), indexing="ij")
    laminar = -4 * np.cos(4 * y) / (16 * 0.01 + 0.1)
    np.testing.assert_allclose(kolmogorov.advance(laminar), laminar, atol=1e-9)
    # The rate of a weak ripple, ω′ = ε cos x, is linear: −U ∂x ω′ − v′ ∂y ω − (ν + α) ω′.
    ripple, amplitude = 1e-4 * np.cos(x), laminar[0, 0]
    rate = -1e-4 * np.sin(x) * np.sin(4 * y) * amplitude * (1 / 4 - 4) - 0.11 * ripple
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kolmogorov, "ROW", 1e-5)
        change = kolmogorov.advance(laminar + ripple) - laminar - ripple
    np.testing.assert_allclose(change / 1e-5, rate, atol=1e-5)


def test_copies_of_a_kolmogorov_flow_solve_it_on_a_larger_square():
    flow = kolmogorov.start(np.random.default_rng(0))
    larger = kolmogorov.advance(np.tile(flow, (2, 2)))
    np.testing.assert_allclose(larger, np.tile(kolmogorov.advance(flow), (2, 2)), atol=1e-9)


def test_the_basin_lets_nothing_through_its_coasts_and_turns_a_uniform_state():
    rough = np.random.default_rng(0).standard_normal(basin.SHAPE)
    assert basin.laplacian(rough)[basin.SEA].sum() == pytest.approx(0, abs=1e-9)
    real, imaginary = basin.advance(np.stack([np.ones(basin.SHAPE), np.zeros(basin.SHAPE)]))
    np.testing.assert_allclose((real + 1j * imaginary)[basin.SEA], np.exp(0.6j), atol=2e-3)

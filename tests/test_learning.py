import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st

import jaxepi as je
from jaxepi.control.limits.allocator import FeasibleSet
from jaxepi.learning.feedback import soft_fill

from . import cases, independent
from .cases import approx

SMALL = {"width": 16, "depth": 1}
SOLVERS = {
    "q-learning": je.QLearning(episodes=8, environments=2, batch_size=32, **SMALL),
    "neural": je.NeuralControl(max_iterations=80, **SMALL),
}


def known_case():
    """Only the old count, and nobody meets another group. So every dose should go to the old,
    although they have the fewest contacts. They count on recovering, which no dose changes within
    its own step, so only a network that has learned something can know whom to serve."""
    population = je.Population(np.diag([9.0, 8.0, 7.0]), cases.SIZES, cases.LABELS)
    model = je.VaccinationModel(population, r0=2.5, infectious_days=6)
    objective = je.Objective(flows={"recovery": [0, 0, 1]})
    return cases.problem(
        model, cases.supply("vaccination", per_day=30), step=2, objective=objective
    )


@pytest.fixture(scope="module", params=[cases.slow("q-learning"), "neural"])
def trained(request):
    return je.solve(known_case(), SOLVERS[request.param])


def score(loss):
    """The share closed of the distance from uniform allocation to the known answer."""
    best, uniform = (
        je.simulate(known_case(), r).loss for r in (je.Priority(["old"]), je.Uniform())
    )
    return (uniform - loss) / (uniform - best)


@pytest.mark.thorough
def test_each_method_learns_the_known_answer(trained):
    assert trained.status == "trained"
    assert score(trained.history[0]) < 0.4
    assert score(trained.loss) > 0.95
    assert trained.loss == approx(trained.history.min())
    independent.replay(known_case(), trained.allocation)


def test_a_saved_policy_acts_the_same_and_holds_no_pickle(trained, tmp_path):
    je.save_policy(trained.policy, tmp_path / "policy.npz")
    loaded = je.load_policy(tmp_path / "policy.npz")
    np.testing.assert_allclose(
        je.simulate(known_case(), loaded).allocation, trained.allocation, atol=1e-9
    )
    with np.load(tmp_path / "policy.npz", allow_pickle=False) as stored:
        assert all(array.dtype != object for array in stored.values())
        assert '"format": 1' in str(stored["description"])
    with pytest.raises(je.InputError, match="trained on the compartments"):
        je.simulate(cases.problem("testing"), loaded)
    with pytest.raises(je.InputError, match="exists"):
        je.save_policy(loaded, tmp_path / "policy.npz")


def test_an_interrupted_training_resumes_to_the_same_result(trained, tmp_path):
    solver, seen = SOLVERS[trained.solver], []
    checkpoint = je.Checkpoint(tmp_path / "checkpoint.npz", seconds=0)

    def interrupt(done, total, loss):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        je.solve(known_case(), solver, checkpoint=checkpoint, progress=interrupt)
    resumed = je.solve(
        known_case(), solver, checkpoint=checkpoint, progress=lambda *at: seen.append(at[0])
    )
    assert seen[0] == 2
    np.testing.assert_array_equal(resumed.history, trained.history)
    np.testing.assert_array_equal(resumed.allocation, trained.allocation)
    other_seed = eqx.tree_at(lambda s: s.seed, solver, solver.seed + 1)
    assert not np.array_equal(je.solve(known_case(), other_seed).history, trained.history)
    with pytest.raises(je.InputError, match="another problem, solver or seed"):
        je.solve(known_case(), other_seed, checkpoint=checkpoint)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_the_papers_preset_has_its_settings_and_beats_uniform():
    preset = je.QLearning.paper()
    assert (preset.depth, preset.width, preset.target_refresh, preset.max_iterations) == (
        4,
        30,
        4,
        100,
    )
    assert (preset.batch_norm, preset.activation) == (True, "relu")
    solution = je.solve(known_case(), je.QLearning.paper(episodes=30))
    assert score(solution.history[0]) < 0.4
    assert score(solution.loss) > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [
        je.QLearning(episodes=1, environments=2, warm_start=True, **SMALL),
        je.NeuralControl(max_iterations=1, warm_start=True, **SMALL),
    ],
    ids=list(SOLVERS),
)
@pytest.mark.optimised
@pytest.mark.thorough
def test_a_warm_start_begins_near_the_pontryagin_plan(solver):
    assert score(je.solve(known_case(), solver).history[0]) > 0.9


@pytest.mark.slow
@pytest.mark.thorough
def test_your_own_network_trains_over_a_range_on_a_joint_model_with_a_stock(tmp_path):
    def network(inputs, outputs, key):
        return eqx.nn.MLP(inputs, outputs, 8, 1, jax.nn.tanh, key=key)

    def outbreak(r0):
        options = {"testing": je.Testing(), "vaccination": je.Vaccination()}
        model = je.standard_model(cases.population(), r0=r0, infectious_days=6, **options)
        limits = {
            "testing": cases.supply("testing"),
            "vaccination": je.Supply(stock=1500, max_rate=0.1),
        }
        return cases.problem(model, limits, step=1)

    ranges = {"r0_range": (1.5, 3), "infected_range": (5, 50), "batch_size": 2}
    solution = je.solve(outbreak(2), je.NeuralControl(max_iterations=60, network=network, **ranges))
    je.save_policy(solution.policy, tmp_path / "own.npz")
    with pytest.raises(je.InputError, match="network of your own"):
        je.load_policy(tmp_path / "own.npz")
    run = je.simulate(outbreak(2.8), je.load_policy(tmp_path / "own.npz", network=network))
    assert run.loss < 0.95 * je.simulate(outbreak(2.8), je.Uniform()).loss
    assert run.allocation[:, 1].sum() <= 1500 + 1e-6


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_a_policy_for_a_range_protects_those_at_risk_where_that_is_best():
    path = Path(__file__).parents[1] / "examples/deaths_by_age.toml"
    problem = je.load_scenario(path, {"vaccination.min_rate": 0}).problem
    solution = je.solve(problem, je.NeuralControl(r0_range=(1.1, 3), max_iterations=150))
    assert solution.loss < 1.05 * je.simulate(problem, je.MostAtRiskFirst()).loss


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.thorough
def test_q_learning_rations_a_stock():
    problem = cases.problem("testing", je.Supply(stock=4000, max_rate=0.4), step=1)
    best, uniform = je.solve(problem).loss, je.simulate(problem, je.Uniform()).loss
    learned = je.solve(problem, je.QLearning(episodes=25))
    assert (uniform - learned.loss) / (uniform - best) > 0.8
    assert (uniform - learned.history[0]) / (uniform - best) < 0.5
    independent.replay(problem, learned.allocation)


@given(
    st.integers(0, 10**6), st.sampled_from([0.0, 0.01, 0.5, 3.0]), st.sampled_from([0.1, 10, 1000])
)
def test_soft_fill_is_feasible_for_any_scores(seed, fullness, spread):
    random = np.random.default_rng(seed)
    eligible, low = random.exponential(100, 6) * (random.random(6) < 0.8), 0.1 * random.random(6)
    feasible = FeasibleSet(
        *map(jnp.array, (eligible, low, low + 0.3, eligible @ (low + 0.3 * fullness)))
    )
    given = jax.jit(soft_fill)(spread * random.normal(size=6), feasible)
    assert np.all((given >= feasible.lower) & (given <= feasible.upper * (1 + 1e-12)))
    assert given.sum() <= feasible.budget * (1 + 1e-12)


def test_damaged_and_future_policies_are_refused(write, tmp_path):
    with pytest.raises(je.InputError, match="no readable jaxepi policy"):
        je.load_policy(write("not a zip", "policy.npz"))
    zipfile.ZipFile(tmp_path / "empty.npz", "w").close()
    with pytest.raises(je.InputError, match="no readable jaxepi policy"):
        je.load_policy(tmp_path / "empty.npz")
    np.savez(tmp_path / "future.npz", description='{"format": 99, "kind": "policy"}')
    with pytest.raises(je.InputError, match="Upgrade jaxepi"):
        je.load_policy(tmp_path / "future.npz")


@pytest.mark.slow
@pytest.mark.thorough
def test_plan_trains_saves_the_policy_and_evaluate_plays_it(cli, town, tmp_path):
    out = tmp_path / "out"
    options = "--solver", "neural", "--set", "solver.max_iterations=30", "--json"
    summary = cli("plan", town, "--out", out, *options).json
    assert (summary["solver"], summary["status"]) == ("neural", "trained")
    assert je.load_result(out)["history"].size == 30
    assert not (out / "checkpoint.npz").exists()
    assert cli("evaluate", town, "--plan", out / "policy.npz", "--json").json["loss"] == approx(
        summary["loss"]
    )
    assert cli("plan", town, "--out", out).code == 0
    assert not (out / "policy.npz").exists()


@pytest.mark.filterwarnings("error")
def test_the_environment_passes_gymnasiums_checker_and_sums_to_the_loss():
    problem = cases.problem("vaccination", cases.supply("vaccination", stock=900), discount=0.97)
    environment = je.make_env(problem)
    check_env(environment, skip_render_check=True)
    environment.reset()
    environment.action_space.seed(0)
    steps = [environment.step(environment.action_space.sample()) for _ in range(cases.STEPS)]
    assert [step[2] for step in steps] == [False] * (cases.STEPS - 1) + [True]
    plan = np.stack([step[4]["allocation"] for step in steps])
    assert -sum(step[1] for step in steps) == approx(independent.replay(problem, plan))

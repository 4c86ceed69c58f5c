import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rulnet.data.datasets.simulator import simulate_fleet
from rulnet.errors import RulnetError
from rulnet.fleet import Fleet
from rulnet.fleet.fleet import PER_READING
from rulnet.models.fleetnet import regression, stored_fleet
from rulnet.models.fleetnet.ensemble import Ensemble
from rulnet.models.fleetnet.episodes import build_library, choose_references
from rulnet.models.fleetnet.features import describe, in_cycles
from rulnet.models.fleetnet.forest import Forest
from rulnet.models.fleetnet.network import complete
from rulnet.models.fleetnet.target import FLOOR, LEVELS, to_cycles, to_law
from rulnet.models.fleetnet.tensor_trees import combine, take
from rulnet.models.fleetnet.thresholds import is_of_known_size, threshold_steps, with_raised_threshold
from rulnet.models.fleetnet.trees import grow_trees
from rulnet.models.registry import build
from rulnet.numerics.random import seeded
from rulnet.training.pretraining import Stream
from rulnet.training.sources import as_source


@pytest.fixture(scope="module")
def model():
    return build("fleetnet")


@pytest.fixture(scope="module")
def batch():
    return Stream(0, 8, bfloat16=False)(1, seeded(0))


@given(st.integers(0, 10**6), st.floats(0, 1), st.floats(0, 1))
def test_a_snapshot_is_finite_and_ignores_the_readings_outside_its_record(seed, share, lost):
    fleet = simulate_fleet(np.random.default_rng(seed), 2).cells
    end = (share**3 * (fleet.count - 1)).long()
    start = (lost**3 * end).long()
    whole = describe(fleet, end[:, None], start[:, None])
    cut = describe(fleet.head(end + 1).since(start), (end - start)[:, None])
    assert whole.features.isfinite().all()
    assert whole.log_age.isfinite().all()
    torch.testing.assert_close(tuple(whole), tuple(cut), equal_nan=True)


@pytest.mark.parametrize("every", [1, 50])
def test_a_straight_line_gives_its_own_slope_and_life_however_sparsely_it_is_read(every):
    cycle = torch.arange(0.0, 401, every).double()
    fleet = Fleet.from_series([cycle], [2 - 0.4 * cycle / 1000], 1.6)
    found = take(in_cycles(describe(fleet, fleet.count[:, None] - 1)), (0, 0))
    first_margin = 0.4 - 0.4 * min(2 * every, 400 / 128) / 1000  # the larger of the first five's and the first bin's
    assert found.fades * 0.01 == pytest.approx([0.4 / 1000 / first_margin] * 7, rel=0.01)
    assert found.log_lives.exp() == pytest.approx([600] * 7, rel=0.02)


def test_the_regression_is_the_conditional_law_of_a_joint_gaussian(model, batch):
    """The references' own points stand for new cells. Of the censored cells, only differences are observed."""
    references = take(batch.episodes.references, slice(1))
    cell = references.cell[0]
    last = torch.stack([(cell == own).nonzero()[references.survived[0, cell == own].argmin(), 0] for own in cell])
    references = references._replace(final=last.where(cell % 2 == 0, -1)[None])
    with torch.no_grad():
        posterior = model.network.condition_on(references).posterior
        points, condition = posterior.points, references.condition
        found, again = (regression.predict(each, points, condition) for each in (posterior, posterior.factorised()))
        cross = regression.Columns.of(points, condition).covariance(points, condition)[0].double()

    anchor, slope = take(posterior.differences, 0)
    observing = torch.eye(len(anchor)).double() - slope[:, None] * torch.nn.functional.one_hot(anchor, len(anchor))
    assert 0 < (slope > 0).sum() < len(slope)
    assert np.linalg.eigvalsh(posterior.covariance.double()).min() > 0
    gain = cross @ observing.T @ torch.tensor(np.linalg.inv(posterior.covariance.double().numpy())) @ observing
    mean = points.mean + (gain @ posterior.residual.double()[..., None])[..., 0]
    variance = (cross - gain @ cross).diagonal(dim1=-2, dim2=-1) + points.own**2 + points.noise**2
    present = references.present[0]
    for each in (found, again):
        torch.testing.assert_close(each.mean.double(), mean, rtol=0, atol=2e-3)
        torch.testing.assert_close(each.spread.double()[..., present], variance.sqrt()[..., present], rtol=0, atol=2e-3)


def test_the_slope_of_a_censored_snapshot_is_the_derivative_of_its_target_by_the_last_ones(model):
    fleet = Fleet.from_series([torch.arange(1.0, 301)], [torch.linspace(2, 1.85, 300)], 1.6)
    library = build_library(fleet, fleet.life, torch.tensor([[0.2, 0.5, 0.99]]), describe)
    references = take(choose_references(library, torch.ones(1, dtype=torch.bool), 3, seeded(0)), None)
    with torch.no_grad():
        encoding = model.network.encode(references.snapshots)
        slope = model.network.condition_on(references).posterior.differences.slope
        below, above = (complete(references, encoding._replace(mean=encoding.mean + step)) for step in (-0.01, 0.01))
    torch.testing.assert_close(slope, (above.target - below.target) / 0.02, rtol=0, atol=1e-3)


def test_padding_among_the_references_changes_nothing(model, batch):
    references, queries, _ = combine(lambda values: values[:1], batch.episodes)
    first = torch.arange(references.present.shape[1]) < 40
    padded = references._replace(present=references.present & first, final=torch.full_like(references.final, -1))
    with torch.no_grad():
        one, two = (
            model.network(model.network.condition_on(each), queries).quantiles
            for each in (padded, combine(lambda values: values[:, :40], padded))
        )
    torch.testing.assert_close(one, two, rtol=0, atol=2e-3)


@pytest.mark.parametrize("processes", [2, 7])
def test_the_shards_add_up_to_the_batch(model, batch, processes):
    with torch.no_grad():
        shards = [model.shard(batch, rank, processes) for rank in range(processes)]
        total = sum(weight * model.objective(part) for part, weight in shards)
        assert float(total) == pytest.approx(float(model.objective(batch)), abs=1e-4)


def test_a_pretraining_batch_depends_on_the_seed_and_the_step_alone(batch):
    make = Stream(0, 8, bfloat16=False)
    make(4, seeded(0))
    assert torch.equal(make(1, seeded(0)).episodes.remaining, batch.episodes.remaining)
    assert not torch.equal(Stream(1, 8, bfloat16=False)(1, seeded(0)).episodes.remaining, batch.episodes.remaining)


def test_the_shipped_weights_are_calibrated_on_new_simulated_fleets(model):
    make, inside = Stream(12345, 8, bfloat16=True), []
    for step in (0, 1, 3, 4):
        references, queries, remaining = make(step, seeded(0)).episodes
        with torch.no_grad():
            bounds = model.network(model.network.condition_on(references), queries).quantiles.exp() - FLOOR
        low, high = bounds[..., LEVELS.index(0.05)], bounds[..., LEVELS.index(0.95)]
        inside += ((low <= remaining) & (remaining <= high)).float().mean(1).tolist()
    assert 0.83 < np.mean(inside) < 0.96


@pytest.mark.parametrize(
    ("name", "settings", "words"),
    [
        ("wpme", {"bfloat16": True}, "bfloat16"),
        ("fleetnet", {"reuse": 0}, "stream.reuse"),
        ("fleetnet", {"reus": 2}, "reus"),
    ],
)
def test_a_wrong_stream_is_refused(name, settings, words):
    with pytest.raises(RulnetError, match=words):
        as_source({"name": "pretraining", **settings}, build(name))


def test_the_trees_find_a_signal_and_the_noise_round_it():
    features = torch.rand(2300, 6, generator=seeded(0))
    signal = 3 * features[:, 0] + 2 * (features[:, 1] > 0.5)
    target = signal + 0.5 * torch.randn(2300, generator=seeded(1))
    found = target[grow_trees(features[:2000], target[:2000], 32, 6, seeded(2)).neighbours(features[2000:])]
    assert (found.mean(1) - signal[2000:]).abs().mean() < 0.2
    assert float(found.std(1).median()) == pytest.approx(0.5, rel=0.2)


def test_the_forests_quantiles_are_those_of_the_samples_in_the_leaves_that_a_cell_reaches():
    features, remaining = torch.rand(305, 4, generator=seeded(0)), 500 * torch.rand(300, generator=seeded(1))
    log_lives, age = torch.rand(305, generator=seeded(3)), torch.arange(1.0, 6) * 100
    forest = Forest.grow(features[:300], remaining, log_lives[:300], 7, seeded(2))
    trees, quantiles = forest.trees, forest.neighbours(features[300:], log_lives[300:]).quantiles(age)
    for row, log_life, own_age, found in zip(features[300:], log_lives[300:], age, quantiles, strict=True):
        samples = []
        for node in trees.roots.tolist():
            while trees.left[node] != node:
                node = int(trees.left[node]) + int(row[int(trees.feature[node])] > trees.cut[node])
            samples += trees.samples[node].tolist()
        scaled = remaining[samples] * (log_life - log_lives[samples]).exp()
        expected = np.quantile((scaled / own_age + FLOOR).log(), LEVELS)
        np.testing.assert_allclose(found, expected, atol=1e-5)


@torch.no_grad()
def test_an_ensemble_forecasts_as_the_network_does_from_each_draw(model, batch):
    references = take(batch.episodes.references, slice(2))
    queries = take(batch.episodes.queries, (0, [0, 1, 2, 1, 0]))  # some share their age
    ensemble = Ensemble(model.network, references, int(references.cell.max()) + 1)
    found, _ = ensemble(queries, model.network.encode(queries.snapshots))
    each = [model.network(model.network.condition_on(take(references, [n])), take(queries, None)) for n in range(2)]
    torch.testing.assert_close(found, (each[0].quantiles + each[1].quantiles)[0] / 2, rtol=0, atol=1e-3)


def test_normal_quantiles_give_a_shifted_log_normal_law():
    quantiles = torch.tensor(stats.norm(0.2, 0.3).ppf(LEVELS))[None]
    law, levels = to_law(to_cycles(quantiles, torch.tensor([100.0]).log())), [0.001, 0.05, 0.33, 0.5, 0.975, 0.999]
    expected = stats.lognorm(0.3, loc=-100 * FLOOR, scale=100 * np.exp(0.2)).ppf(levels)
    assert law.quantile(torch.tensor(levels).double())[0].tolist() == pytest.approx(expected, rel=1e-3)
    assert law.never() == 0


def test_packed_histories_come_back_whole():
    fleet, life, *_ = simulate_fleet(np.random.default_rng(1), 4)
    fleet = fleet.until(life)
    again = stored_fleet.unpack(stored_fleet.pack(fleet))
    for name in (*PER_READING, "threshold", "count"):
        torch.testing.assert_close(getattr(again, name), getattr(fleet, name), rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    ("size", "threshold", "matched"), [(2, 1.6, 1.6), (2.1, 1.7, 1.7), (2, 1.4, 1.4), (6, 5.1, 1.7)]
)
def test_the_references_thresholds_move_to_match_a_cells(size, threshold, matched):
    references = Fleet.from_series([[1, 2]] * 3, [[1.99] * 2, [2.0] * 2, [2.01] * 2], 1.6)
    cell = Fleet.from_series([[1, 2]], [[size] * 2], threshold)
    steps, sized = threshold_steps(references, cell), is_of_known_size(references, cell)
    assert with_raised_threshold(references, int(steps)).threshold.tolist() == pytest.approx([matched] * 3, abs=0.013)
    assert bool(sized) == (size < 3)

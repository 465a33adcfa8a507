"""The jump process against published check values and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from efdm_jax.diffusion import jumps
from efdm_jax.diffusion.jumps import Deletion
from efdm_jax.field.process import scales

# The sizes 1..29 of the QM9 training molecules, and 1..400 of the synthetic sets.
QM9_COUNTS = [0, 0, 1, 4, 5, 9, 16, 49, 124, 362, 807, 1689, 3060, 5136, 7796, 10644, 13025, 13364, 13832, 9482, 9970]
QM9_COUNTS += [3393, 4848, 539, 1506, 48, 266, 0, 25]
LAWS = {"uniform": (np.arange(1, 401) >= 20) / 381, "qm9": np.array(QM9_COUNTS) / 100_000}
TDDM = Deletion(29, 0.7, False)
BOUNDS = {"uniform": 2.0, "qm9": 0.1}


@pytest.mark.parametrize(
    ("size", "margin", "expected"), [(29, 0.7, 35.5079), (400, 0.7, 459.144), (29, 3, 54.4444), (400, 3, 515.104)]
)
def test_fast_rate(size, margin, expected):
    assert jumps.fast_rate(size, margin) == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize(("time", "size", "expected"), [(0.5, 1, 11.2788), (0.5, 5, 29.9790), (0.05, 5, 240)])
def test_birth_rate_for_equal_logits(time, size, expected):
    assert jax.jit(TDDM.birth_rate)(np.zeros(29), size, time) == pytest.approx(expected, rel=2e-5)


def test_noise_levels_and_the_integral_of_the_rate():
    times = np.array([1e-5, 0.001, 0.1, 0.5, 1.0], np.float32)
    np.testing.assert_allclose(scales(jumps.log_snr_at(times))[0], np.exp(-0.05 * times - 4.975 * times**2), rtol=1e-5)
    np.testing.assert_allclose(jumps.time_at(jumps.log_snr_at(times)), times, rtol=1e-4)
    deletion = Deletion(400, 3.0, True)
    area = integrate.quad(lambda time: float(deletion.rate(time, 50)), 0, 0.6, points=[0.1])[0]
    assert deletion.expected(0.6, 50) == pytest.approx(area, rel=1e-5)


@pytest.mark.parametrize("steps", [10, 400, 1000, 2300])
def test_the_step_at_the_onset_has_the_slow_rate(steps):
    rates = jax.jit(TDDM.rate)(jnp.asarray(jumps.uniform_times(steps)), 29)
    assert int((rates < 1).sum()) == steps // 10


def test_rate_from_one_point_where_the_tail_underflows():
    deletion, sizes = Deletion(400, 0.7, False), np.arange(2, 401)
    rate_back = jax.jit(deletion.rate_back)
    for time in (0.001, 0.11, 0.3, 1.0):
        mean = float(deletion.expected(time, 1))
        terms = stats.poisson.logpmf(sizes[:, None] - 1 + np.arange(2000), mean)
        ratio = np.exp(stats.poisson.logpmf(sizes - 2, mean) - np.logaddexp.reduce(terms, axis=1))
        ours = rate_back(1, time, sizes) / deletion.rate(time, 1)
        np.testing.assert_allclose(ours, ratio, rtol=1e-3, atol=1e-30)


def test_the_chance_of_one_point_is_the_poisson_tail():
    sizes, means = np.arange(1, 2001)[:, None], np.geomspace(1e-3, 4000, 60)
    exact = stats.poisson.logsf(sizes - 2, means)
    with jax.enable_x64():
        ours = np.asarray(jax.jit(jumps.log_transition)(1, sizes, means))
    np.testing.assert_allclose(ours[exact > -600], exact[exact > -600], atol=1e-5)


@pytest.mark.parametrize(("per_size", "share"), [(False, 0.99), (True, 0.77)])
def test_share_of_sets_that_end_as_one_point(per_size, share):
    ends_as_one = np.exp(jax.jit(Deletion(400, 0.7, per_size).log_likelihood)(1, 1.0))
    assert LAWS["uniform"] @ ends_as_one == pytest.approx(share, abs=0.007)


def test_survivors_follow_the_transition_law():
    drawn = jax.jit(jax.vmap(TDDM.survivors, (0, None, None)))(jax.random.split(jax.random.key(0), 20_000), 0.4, 12)
    deleted = stats.poisson(float(TDDM.expected(0.4, 12)))
    law = np.append(deleted.sf(10), deleted.pmf(12 - np.arange(2, 30)))
    np.testing.assert_allclose(np.bincount(drawn, minlength=30)[1:] / 20_000, law, atol=0.01)


@functools.partial(jax.jit, static_argnums=0)
def posterior_logits(deletion, law, time):
    """ln p(m) P_t(n | m), by n and m. A size that the law cannot reach gets equal logits."""
    logits = jnp.log(law) + jumps.log_transition(
        deletion.sizes[:, None], deletion.sizes, deletion.expected(time, deletion.sizes)
    )
    return jnp.maximum(logits, -1e30)


def law_at_noise(deletion, law):
    return np.exp(posterior_logits(deletion, law, 1.0)).sum(axis=1)


def end_of_size_chain(law, margin=0.7, per_size=False, drawn_start=False, times=None, delta=None):
    """Carry the law of n through the sampler's grid with the exact posterior. Gives its mean, and W1 from `law`."""
    times = jumps.uniform_times(1000) if times is None else times
    delta = delta or 1 / len(times)
    deletion = Deletion(len(law), margin, per_size)

    def step(mass, time):
        rates = jax.vmap(functools.partial(deletion.birth_rate, time=time))(
            posterior_logits(deletion, law, time), deletion.sizes
        )
        moving = mass * jnp.minimum(rates * delta, 1) * (deletion.sizes < len(law))
        return mass - moving + jnp.roll(moving, 1), None

    with jax.enable_x64():
        start = law_at_noise(deletion, law) if drawn_start else np.eye(len(law))[0]
        end = np.asarray(jax.lax.scan(step, start, jnp.asarray(times))[0])
    return end @ np.arange(1, len(law) + 1), np.abs(np.cumsum(end - law)).sum()


VARIANTS = {
    "tddm": {},
    "tddmv": {"per_size": True, "margin": 3.0},
    "tddmv, drawn start": {"per_size": True, "drawn_start": True},
    "tddmv from one point": {"per_size": True},
    "400 steps": {"times": jumps.uniform_times(400)},
    "long steps taken as short": {
        "times": np.append(np.arange(20, 10, -1) / 20, np.arange(500, 0, -1) / 1000),
        "delta": 1e-3,
    },
}


@pytest.mark.parametrize(
    ("variant", "law", "mean", "w1", "passes"),
    [
        pytest.param("tddm", "uniform", 208.45, 1.56, True, marks=pytest.mark.slow),
        ("tddm", "qm9", 18.00, 0.048, True),
        pytest.param("tddmv", "uniform", 209.79, 1.08, True, marks=pytest.mark.slow),
        ("tddmv", "qm9", 18.02, 0.038, True),
        pytest.param("tddmv, drawn start", "uniform", 210.41, 1.30, True, marks=pytest.mark.slow),
        ("tddmv, drawn start", "qm9", 18.03, 0.021, True),
        pytest.param("tddmv from one point", "uniform", 170.95, 39.0, False, marks=pytest.mark.slow),
        ("tddmv from one point", "qm9", 17.56, 0.47, False),
        pytest.param("400 steps", "uniform", 181.97, 28.0, False, marks=pytest.mark.slow),
        ("long steps taken as short", "qm9", 16.03, 2.00, False),
    ],
)
def test_size_chain(variant, law, mean, w1, passes):
    our_mean, our_w1 = end_of_size_chain(LAWS[law], **VARIANTS[variant])
    assert (our_w1 < BOUNDS[law]) == passes
    assert our_mean == pytest.approx(mean, abs=0.006)
    assert our_w1 == pytest.approx(w1, rel=0.025)


@pytest.mark.parametrize("per_size", [False, True])
def test_the_bridge_is_exact_in_three_steps(per_size):
    deletion, law = Deletion(29, 0.7, per_size), LAWS["qm9"]
    bridges = jax.jit(jax.vmap(jax.vmap(deletion.bridge, (None, None, None, 0)), (0, None, None, None)))
    mass = law_at_noise(deletion, law)
    for time, earlier in [(1.0, 0.5), (0.5, 0.15), (0.15, 0.0)]:
        posterior = special.softmax(posterior_logits(deletion, law, time), axis=1)
        steps = np.nan_to_num(bridges(deletion.sizes, time, earlier, deletion.sizes))  # m < n cannot be
        mass = np.einsum("n,nm,nmk->k", mass, posterior, steps)
        np.testing.assert_allclose(mass, np.exp(posterior_logits(deletion, law, earlier)).sum(axis=1), atol=1e-4)
    np.testing.assert_allclose(mass, law, atol=1e-4)

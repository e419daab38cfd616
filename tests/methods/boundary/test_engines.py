import numpy as np
import pytest

from bmnet.methods.boundary import kernel, quimb_engine


def dense(sites):
    return np.einsum("xaj,jbk,kcy->abc", *sites)


@pytest.mark.parametrize("engine", [kernel, quimb_engine])
@pytest.mark.parametrize("phase", [0, 1j])
@pytest.mark.parametrize("limit", [3, 6])
def test_a_row_is_multiplied_in_and_truncated_as_by_svd(engine, phase, limit):
    rng = np.random.default_rng(0)

    def random(*shape):
        return rng.normal(size=shape) + phase * rng.normal(size=shape)

    sites = [random(1, 8, 3), random(3, 4, 3), random(3, 8, 1)]
    terms = [random(1, 2, site.shape[1]) for site in sites]
    wanted = dense(sites) * np.einsum("xka,xkb,xkc->abc", *terms)
    discarded = 0
    for height in (8, 32):
        u, s, v = np.linalg.svd(wanted.reshape(height, -1), full_matrices=False)
        discarded += (s[limit:] ** 2).sum() / (s**2).sum()
        wanted = (u[:, :limit] * s[:limit] @ v[:limit]).reshape(8, 4, 8)
    # The middle site's first slot ends with this row.
    wanted = np.tile(wanted[:, :2] + wanted[:, 2:], (1, 2, 1))
    limits = np.array([1, limit, limit, 1])
    boundary = engine.absorb(sites, terms, np.array([[0, 2, 0]]), limits, None)
    np.testing.assert_allclose(
        np.exp(boundary.log_scale) * dense(boundary.sites), wanted, atol=1e-9
    )
    assert boundary.discarded == pytest.approx(discarded, rel=0.1, abs=1e-12)

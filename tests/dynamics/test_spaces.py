import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from tbjax import Grid, InputError, Lattice, Regions

RNG = np.random.default_rng(0)
MASK = RNG.random((4, 5)) > 0.25
MATRIX = RNG.random((6, 6)) * (RNG.random((6, 6)) > 0.5)
SPACES = {
    "line": lambda: Grid([7], 0.5, 1.0),
    "masked": lambda: Grid([4, 5], (0.5, 2.0), 1.0, MASK),
    "lattice": lambda: Lattice([4, 5], np.random.default_rng(1).random((4, 5, 3, 5))),
    "dense": lambda: Regions(6, MATRIX, MATRIX.T),
    "sparse": lambda: Regions(6, *map(scipy.sparse.csr_array, (MATRIX, MATRIX.T))),
}


def matrix(operator, space):
    basis = jnp.eye(space.size).reshape(space.size, *space.shape)
    return np.asarray(jax.jit(jax.vmap(operator))(basis)).reshape(space.size, -1).T


@pytest.mark.parametrize("name", SPACES)
def test_transposes_are_true_and_travel_conserves_people(name):
    space = SPACES[name]()
    travel = matrix(space.travel, space)
    np.testing.assert_allclose(matrix(space.travel_transposed, space), travel.T, atol=1e-14)
    np.testing.assert_allclose(travel.sum(axis=0), 0, atol=1e-14)
    near = matrix(space.nearby, space)
    np.testing.assert_allclose(matrix(space.nearby_transposed, space), near.T, atol=1e-14)


def test_laplacian_joins_neighbouring_cells_that_exist():
    space, expected = SPACES["masked"](), np.zeros((4, 5, 4, 5))
    for a in np.ndindex(4, 5):
        for b, weight in (((a[0] + 1, a[1]), 1 / 2.0**2), ((a[0], a[1] + 1), 1 / 0.5**2)):
            if b[0] < 4 and b[1] < 5 and MASK[a] and MASK[b]:
                for one, other in ((a, b), (b, a)):
                    expected[one + other] += weight
                    expected[one + one] -= weight
    np.testing.assert_allclose(matrix(space.travel, space), expected.reshape(20, 20), atol=1e-14)


def test_stencil_differentiates_in_both_modes():
    space = SPACES["masked"]()
    field, expected = jnp.ones(space.shape), matrix(space.travel, space)
    for jacobian in (jax.jacfwd, jax.jacrev):
        found = jax.jit(jacobian(lambda f: space.travel(f)))(field)
        np.testing.assert_allclose(found.reshape(20, 20), expected, atol=1e-14)


def test_lattice_kernel_is_laid_out_like_the_map():
    east = [[0, 0, 0], [0, 0, 1], [0, 0, 0]]
    np.testing.assert_array_equal(
        Lattice([1, 3], east).nearby(jnp.array([[1.0, 2, 3]])), [[2, 3, 0]]
    )


def test_regions_follow_their_matrices():
    for name in ("dense", "sparse"):
        space = SPACES[name]()
        np.testing.assert_allclose(matrix(space.nearby, space), MATRIX)
        expected = MATRIX - np.diag(MATRIX.sum(axis=0))
        np.testing.assert_allclose(matrix(space.travel, space), expected, atol=1e-15)


def test_coordinates_are_cell_centres_with_x_along_the_columns():
    found = Grid([2, 3], (2.0, 0.5), origin=(10, -1)).coordinates()
    np.testing.assert_allclose(found["x"][0], [11, 13, 15])
    np.testing.assert_allclose(found["y"][:, 0], [-0.75, -0.25])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Grid([0, 3]), "shape"),
        (lambda: Grid([3], spacing=0), "spacing"),
        (lambda: Grid([3], diffusion=-1), "at least 0"),
        (lambda: Grid([3], mask=[0, 0, 0]), "no cell"),
        (lambda: Grid([3], mask=[1, 0]), "mask has shape"),
        (lambda: Lattice([3, 3], np.ones((2, 2))), "odd sides"),
        (lambda: Regions(["a", "a"]), "share a name"),
        (lambda: Regions(2, np.ones((3, 3))), "2 regions"),
        (lambda: Regions(2, travel=-np.ones((2, 2))), "at least 0"),
    ],
)
def test_impossible_spaces_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()

import mini3di
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kinseek.plugin import Records, Texts, offsets_of
from kinseek_alphabets.structure import atoms, backbone, coordinates, states, superposition
from kinseek_alphabets.structure.network import Network

LENGTHS = st.lists(st.sampled_from([1, 2, 3, 4, 7, 8, 9, 10, 17, 18, 19, 120]), min_size=1, max_size=4)
SEEDS = st.integers(0, 2**32)


def walk(length, rng):
    return np.cumsum(3.8 * backbone.unit(rng.normal(size=(length, 3))), axis=0)


@settings(max_examples=40)
@given(LENGTHS, SEEDS)
def test_states_equal_mini3dis(lengths, seed):
    rng, encoder, chains = np.random.default_rng(seed), mini3di.Encoder(), []
    for length in lengths:
        atoms = (
            walk(length, rng)[:, None]
            + 1.5 * backbone.unit(rng.normal(size=(length, 4, 3))) * np.array([1, 0, 1, 1])[:, None]
        )
        atoms[rng.random(length) < 0.2, backbone.CB] = np.nan
        chains.append(atoms)
    expected = "".join(
        encoder.build_sequence(encoder.encode_atoms(*a.transpose(1, 0, 2)[[1, 3, 0, 2]]))
        if len(a) > 3
        else "D" * len(a)
        for a in chains
    )
    atoms = backbone.complete(
        np.concatenate(chains).astype(np.float32), np.zeros(sum(lengths), np.uint8), offsets_of(lengths)
    )
    assert states.states(atoms, offsets_of(lengths)).tobytes().decode() == expected


@settings(max_examples=20)
@given(LENGTHS, SEEDS)
def test_a_rebuilt_backbone_moves_with_its_trace_and_ignores_other_chains(lengths, seed):
    rng = np.random.default_rng(seed)
    atoms, residues, offsets = (
        np.full((sum(lengths) + 9, 4, 3), np.nan, np.float32),
        rng.integers(65, 90, sum(lengths) + 9),
        offsets_of([9, *lengths]),
    )
    atoms[:, backbone.CA] = walk(len(atoms), rng)
    alone = backbone.complete(atoms[:9], residues[:9], offsets[:2])
    np.testing.assert_array_equal(backbone.complete(atoms, residues, offsets)[:9], alone)
    rotation = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    rotation *= np.linalg.det(rotation)
    np.testing.assert_allclose(
        backbone.complete(atoms[:9] @ rotation + 5, residues[:9], offsets[:2]), alone @ rotation + 5, atol=1e-3
    )


@settings(max_examples=20)
@given(st.lists(st.sampled_from([1, 10, 32, 33, 70]), min_size=2, max_size=4), SEEDS)
def test_the_network_is_matrix_products(sizes, seed):
    rng = np.random.default_rng(seed)
    layers = [(rng.normal(size=sizes[at : at + 2]), rng.normal(size=sizes[at + 1])) for at in range(len(sizes) - 1)]
    expected = inputs = rng.normal(size=(5, sizes[0]))
    for index, (weights, biases) in enumerate(layers):
        expected = (expected.clip(0) if index else expected) @ weights + biases
    np.testing.assert_allclose(Network(layers)(inputs), expected, atol=1e-3, rtol=1e-4)


@settings(max_examples=40)
@given(LENGTHS, SEEDS, st.sampled_from([0, 0.5, 5]), st.booleans())
def test_rmsd_tmscore_and_lddt_follow_their_formulas(lengths, seed, noise, straight):
    rng, pairs = np.random.default_rng(seed), []
    for length in lengths:
        query = walk(length, rng) * ([1, 0, 0] if straight else 1)
        target = (query + rng.normal(0, noise, query.shape)) @ np.linalg.qr(rng.normal(size=(3, 3)))[0]
        pairs.append((query - query.mean(axis=0), target - target.mean(axis=0)))
    rows = [np.pad(np.hstack(pair).T, ((0, 0), (0, -len(pair[0]) % superposition.LANES))).ravel() for pair in pairs]
    paired = superposition.Paired(
        np.concatenate(rows).astype(np.float32),
        offsets_of(list(map(len, rows))),
        np.array(lengths),
        np.zeros((len(rows), 6)),
    )
    found = superposition.superpose(paired, np.full(len(rows), 3.0), superposition.THOROUGH)
    for (query, target), total, rmsd, motion, lddt in zip(pairs, *found, superposition.lddt(paired), strict=True):
        left, _, right = np.linalg.svd(target.T @ query)
        kabsch = ((target @ left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right - query) ** 2).sum(axis=1)
        assert rmsd == pytest.approx(kabsch.mean() ** 0.5, abs=0.01)
        moved = target @ motion[:9].reshape(3, 3).T + motion[9:]
        assert total == pytest.approx((1 / (1 + ((moved - query) ** 2).sum(axis=1) / 9)).sum(), abs=1e-3)
        assert total > (1 / (1 + kabsch / 9)).sum() - 1e-3
        own, other = (
            np.linalg.norm(points[:, None] - points, axis=2)[np.triu_indices(len(query), 1)]
            for points in (query, target)
        )
        kept = np.abs(own - other)[own < 15, None] < [0.5, 1, 2, 4]
        assert lddt == pytest.approx(kept.mean() if kept.size else 0, abs=1e-3)


def test_coordinates_keep_their_precision_far_from_the_origin():
    rng, offsets = np.random.default_rng(1), np.array([0, 50, 100])
    points = np.round(np.concatenate([rng.random((50, 3)) * 60 + 9000, rng.random((50, 3)) * 1300]), 3)
    packed, frames = coordinates.pack(points, offsets)
    errors = np.abs(
        coordinates.alpha_carbons(Records(Texts.of("ab"), offsets, {"ca": packed}, numbers={"frame": frames})) - points
    )
    assert packed.nbytes == 600 and errors[:50].max() < 1e-6 and errors.max() < 0.01


@given(st.lists(st.integers(-999_999, 9_999_999), min_size=3, max_size=3), st.integers(-999, 9999), st.integers(0, 3))
def test_numbers_in_pdb_columns_are_pythons(thousandths, number, decimals):
    fields = [f"{value / 1000:8.{decimals}f}" for value in thousandths]
    found, _ = atoms.from_pdb(atoms.pdb_lines(f"ATOM      1  CA  ALA A{number:4d}    {''.join(fields)}".encode()))
    assert (found.positions.tolist(), found.numbering[0] >> 8) == ([list(map(float, fields))], number)

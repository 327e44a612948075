"""The graph of ESM-2 and its head against plain NumPy, on made-up weights, so that nothing is downloaded."""

import functools
import http.server
import math
import sys
import threading
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import kinseek
from helpers import QUERIES, TARGETS, assert_refused, run
from kinseek_alphabets.esm import predictor, runtime, windows
from kinseek_alphabets.esm.checkpoints import CHECKPOINTS
from kinseek_alphabets.esm.encoder import LONGEST_WINDOW, TOKENS, Encoder, tokens_of
from kinseek_alphabets.esm.graph import Graph
from kinseek_alphabets.esm.head import Head

WIDTH, HEADS, DEPTH = 80, 20, 2
VOCABULARY = "....LAGVSERTIDPKQNFYMHWCXBUZO"
SHIPPED = predictor.shipped_head("8m")
RNG = np.random.default_rng(1)


def random(*shape):
    return (RNG.normal(size=shape) / math.sqrt(shape[-1])).astype(np.float32)


def made_up_weights():
    shapes = {"lm_head.dense": (WIDTH, WIDTH), "lm_head.layer_norm": (WIDTH,), "esm.encoder.emb_layer_norm_after": (WIDTH,)}  # fmt: skip
    square = dict.fromkeys(["attention.self.query", "attention.self.key", "attention.self.value", "attention.output.dense"], (WIDTH, WIDTH))  # fmt: skip
    others = {"attention.LayerNorm": (WIDTH,), "LayerNorm": (WIDTH,), "intermediate.dense": (2 * WIDTH, WIDTH), "output.dense": (WIDTH, 2 * WIDTH)}  # fmt: skip
    shapes |= {
        f"esm.encoder.layer.{n}.{name}": shape for n in range(DEPTH) for name, shape in (square | others).items()
    }
    weights = {f"{name}.weight": random(*shape) + (len(shape) == 1) for name, shape in shapes.items()}
    weights |= {f"{name}.bias": random(shape[0]) for name, shape in shapes.items()}
    weights["esm.encoder.layer.0.attention.self.rotary_embeddings.inv_freq"] = np.array([1, 0.01], np.float32)
    return weights | {"esm.embeddings.word_embeddings.weight": 4 * random(33, WIDTH), "lm_head.bias": random(33)}


WEIGHTS = made_up_weights()
HEAD = Head("8m", np.array([1, 2]), random(16, 2 * WIDTH + 20), random(16), np.array([1, 3]), random(2, 16, 16, 5) / 4, random(2, 16), random(68, 16), random(68), random(21, 20), random(20))  # fmt: skip


def gelu(values):
    return values * (1 + np.vectorize(math.erf)(values / math.sqrt(2))) / 2


def standard(values):
    return (values - values.mean(-1, keepdims=True)) / np.sqrt(values.var(-1, keepdims=True) + 1e-5)


def layer(values, name):
    weight, bias = WEIGHTS[f"{name}.weight"], WEIGHTS[f"{name}.bias"]
    return (standard(values) * weight if weight.ndim == 1 else values @ weight.T) + bias


def plain_features(protein):
    embeddings = WEIGHTS["esm.embeddings.word_embeddings.weight"].astype(float)
    state, parts = 0.88 * embeddings[[0, *(VOCABULARY.index(c if c in VOCABULARY else "X") for c in protein), 2]], []
    turns = np.exp(1j * np.outer(range(len(state)), [1, 0.01]))
    for name in (f"esm.encoder.layer.{n}" for n in range(DEPTH)):
        normalised = layer(state, f"{name}.attention.LayerNorm")
        query, key, value = (layer(normalised, f"{name}.attention.self.{kind}").reshape(-1, HEADS, 4).swapaxes(0, 1) for kind in ("query", "key", "value"))  # fmt: skip
        query, key = ((each[..., :2] + 1j * each[..., 2:]) * turns for each in (query, key))
        attention = np.exp((query @ key.conj().swapaxes(1, 2)).real / 2)
        mixed = (attention / attention.sum(-1, keepdims=True) @ value).swapaxes(0, 1).reshape(-1, WIDTH)
        state = state + layer(mixed, f"{name}.attention.output.dense")
        hidden = gelu(layer(layer(state, f"{name}.LayerNorm"), f"{name}.intermediate.dense"))
        state = state + layer(hidden, f"{name}.output.dense")
        parts.append(standard(state))
    hidden = layer(gelu(layer(layer(state, "esm.encoder.emb_layer_norm_after"), "lm_head.dense")), "lm_head.layer_norm")
    logits = (hidden @ embeddings.T + WEIGHTS["lm_head.bias"])[:, list(map(VOCABULARY.index, "ACDEFGHIKLMNPQRSTVWY"))]
    return np.hstack([*parts, logits])[1:-1]


def plain_outputs(protein):
    features = plain_features(protein)
    sums = features @ HEAD.first.T + HEAD.first_bias
    for weight, bias, dilation in zip(HEAD.convolutions, HEAD.convolution_biases, HEAD.dilations, strict=True):
        padded = np.pad(gelu(sums), ((2 * dilation, 2 * dilation), (0, 0)))
        sums = sums + bias + sum(padded[tap * dilation :][: len(sums)] @ weight[..., tap].T for tap in range(5))
    return np.hstack([gelu(sums) @ HEAD.last.T + HEAD.last_bias, features[:, -20:]])


@functools.cache
def serialized(in_bytes):
    graph = Graph()
    return graph.serialized({TOKENS: np.int64}, HEAD.outputs(graph, Encoder(graph, WEIGHTS, in_bytes).features([1, 2])))


def letters_of(protein):
    return np.frombuffer(protein.encode(), np.uint8)


def outputs(session, protein):
    return session.run(None, {TOKENS: tokens_of(letters_of(protein))})[0][0]


@settings(max_examples=20)
@given(st.text("ACDEFGHIKLMNPQRSTVWYXBZJUO*", min_size=1, max_size=70))
@example("W")
@example("ACDEFGHIKLMNPQRSTVWYXBZJUO*")
@example(("MKVLAAGIW" * 114)[:LONGEST_WINDOW])
def test_the_graph_computes_what_the_plain_network_does(protein):
    expected = plain_outputs(protein)
    np.testing.assert_allclose(outputs(runtime.cpu_session(serialized(False)), protein), expected, atol=2e-3)
    rounded = outputs(runtime.cpu_session(serialized(True)), protein)
    assert 0 < np.linalg.norm(rounded - expected) < 0.05 * np.linalg.norm(expected)


def test_processors_whose_products_of_bytes_overflow_get_the_same_sums(monkeypatch):
    usual = outputs(runtime.cpu_session(serialized(True)), "MKVLAAGIW" * 9)
    monkeypatch.setattr(runtime, "_byte_products_overflow", lambda: True)
    np.testing.assert_allclose(outputs(runtime.cpu_session(serialized(True)), "MKVLAAGIW" * 9), usual, atol=0.05)


def test_a_gpu_gets_the_model_in_floats(monkeypatch):
    monkeypatch.setattr(runtime, "_has_gpu", lambda: True)
    monkeypatch.setattr(runtime, "_CUDA", runtime._CPU)
    on_gpu, on_cpu = (runtime.Network(serialized, device)(letters_of("MKVLAAGIW")) for device in ("auto", "cpu"))
    np.testing.assert_allclose(on_gpu, plain_outputs("MKVLAAGIW"), atol=2e-3)
    assert not np.allclose(on_cpu, on_gpu, atol=2e-3)


def test_a_missing_gpu_is_refused_only_if_it_was_asked_for(monkeypatch):
    monkeypatch.setattr(runtime, "_has_gpu", lambda: False)
    assert runtime.Network(serialized, "auto")(letters_of("MKV")).shape == (3, 88)
    with pytest.raises(kinseek.OptionError, match="--esm-device cuda needs an NVIDIA GPU"):
        runtime.Network(serialized, "cuda")


@given(st.integers(1, 40_000) | st.sampled_from([windows.WINDOW + extra for extra in (0, 1, 640, 641)]))
def test_windows_cover_a_protein_and_overlap(length):
    found = windows.windows_of(length)
    assert (found[0].start, found[-1].stop) == (0, length)
    assert all(each.stop - each.start <= windows.WINDOW <= LONGEST_WINDOW for each in found)
    assert all(windows.OVERLAP <= first.stop - second.start <= windows.OVERLAP + len(found) for first, second in pairwise(found))  # fmt: skip
    places = np.arange(length, dtype=np.float32)
    np.testing.assert_allclose(windows.in_windows(lambda part: part[:, None], places)[:, 0], places, rtol=1e-6)


def test_one_window_fades_into_the_next():
    starts = windows.in_windows(lambda part: np.full((len(part), 1), part[0]), np.arange(1000.0))[:, 0]
    assert (starts[0], starts[-1]) == (0, 436) and np.diff(starts).max() < 436 / 100


@pytest.mark.parametrize("size", CHECKPOINTS)
def test_each_size_has_a_small_head(size):
    assert Head.read(predictor.shipped_head(size)).size == size
    assert predictor.shipped_head(size).stat().st_size <= 3_000_000


def search(*flags, **environment):
    return run("search", QUERIES, TARGETS, "--preset", "esm", "--esm-size", "8m", *flags, env=environment)


@pytest.mark.parametrize("change", [{"first": np.zeros((192, 7), np.float16)}, {"layers": np.array([4, 7])}, {"size": "9m"}, {"more": 1}, {"dilations": np.array([0, 3])}, None])  # fmt: skip
def test_a_damaged_head_is_refused(change, tmp_path):
    with np.load(SHIPPED) as stored:
        np.savez(path := tmp_path / "head.npz", **{**stored, **(change or {})})
    path.write_bytes(path.read_bytes()[: None if change else 5000])
    with pytest.raises(kinseek.OptionError, match=r"head\.npz: is not a head for ESM-2"):
        Head.read(path)


def test_a_head_of_another_size_is_refused():
    assert_refused(search("--esm-head", predictor.shipped_head("35m")), "is a head for --esm-size 35m")


def test_a_folder_without_the_published_weights_is_refused(write, tmp_path):
    assert_refused(
        search("--esm-folder", tmp_path), "model.safetensors: No such file", "hf download facebook/esm2_t6_8M"
    )
    write("model.safetensors", b"other")
    process = search("--esm-folder", tmp_path, KINSEEK_CACHE_DIR=str(tmp_path / "cache"))
    assert_refused(process, "model.safetensors: does not have the SHA-256 of facebook/esm2_t6_8M_UR50D")


def test_a_hub_that_refuses_gets_one_line_with_advice(tmp_path):
    class Refusing(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_error(403)

    with http.server.HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever).start()
        places = {"HF_HOME": str(tmp_path), "HF_HUB_CACHE": str(tmp_path), "KINSEEK_CACHE_DIR": str(tmp_path / "cache")}
        process = search(HF_ENDPOINT=f"http://127.0.0.1:{server.server_port}", **places)
        server.shutdown()
    assert_refused(process, "cannot download facebook/esm2_t6_8M_UR50D", "--esm-folder")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(kinseek.OptionError, match="this needs onnxruntime; install kinseek with the extra esm"):
        predictor.Predictor("8m", None, "cpu", None)

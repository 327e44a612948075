"""This runs the gapless scan on one device: every query against each batch, with the best targets picked there."""

from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import CODE_BITS, MASK_BIT, Pairs, Profiles, Track, offsets_of, split_by_size
from kinseek_backends.cuda import variants
from kinseek_backends.cuda.batches import Batch, Buffers
from kinseek_backends.cuda.runtime import Device, Stream

BLANK = 0xFF
"""The scan reads this letter beyond the end of a target."""
DPX_ARCHITECTURE = 90
HALF_UNIT = 1 / 2048
LARGEST_STEP = 2 * 63
"""Two letters add or take at most this. A cell that overflows leaves a score within three of these of the limit."""
QUERY_SHARE = 0.25
"""The queries that are scanned together take this share of a device's working memory."""
_SCAN_BLOCKS_PER_PROCESSOR = 16
"""The first blocks get the longest targets. With many blocks, the others even that out."""


class Request(NamedTuple):
    bonuses: Array
    keep: int
    min_score: int


class _Query(NamedTuple):
    number: int
    tile: variants.Tile
    tiles: list[Any]
    """Each tile has a buffer, which the kernel copies to its shared memory."""
    plain: Any
    length: int


class _Scratch(NamedTuple):
    """These buffers serve one query after another. The kernels describe them."""

    scores: Any
    suspects: Any
    edges: Any
    counts: Any


class _Running(NamedTuple):
    batch: Batch
    stream: Stream
    filled: Any
    found: Any
    room: int


def rows_of(profiles: Profiles, tracks: Sequence[Track], masked: bool) -> tuple[Array, Array]:
    """Return the clipped scores, of shape (positions, rows), and for each track the row of each byte.

    The rows are each track's letters, and then a blank.
    """
    limit, byte, firsts = 63 // len(tracks), np.arange(256), offsets_of([len(track.letters) for track in tracks])
    columns, row_of = [], []
    for index, track in enumerate(tracks):
        columns.append(profiles.scores[:, index, : len(track.letters)].clip(-limit, limit))
        hidden = (byte & CODE_BITS >= len(track.letters)) | (masked & (byte & MASK_BIT != 0))
        row_of.append(
            np.where(byte == BLANK, firsts[-1], firsts[index] + np.where(hidden, track.wildcard_code, byte & CODE_BITS))
        )
    return np.pad(np.hstack(columns), ((0, 0), (0, 1))), np.array(row_of, np.uint8)


def _tile_images(scores: Array, row_of: Array, tile: variants.Tile, architecture: int) -> list[Array]:
    """Return the bytes of each tile, ordered by row, chunk of four words, copy, thread, word and half."""
    padded = np.pad(scores, ((0, variants.HOLD + -(len(scores) + variants.HOLD) % tile.positions), (0, 0)))
    cells = (
        padded.astype(np.int16)
        if architecture >= DPX_ARCHITECTURE
        else (padded * np.float32(HALF_UNIT)).astype(np.float16)
    )
    cells = cells.reshape(-1, 1, tile.group, 2, tile.words // 4, 4, scores.shape[1]).repeat(tile.copies, axis=1)
    return [
        np.concatenate([row_of.ravel(), image.ravel().view(np.uint8)]) for image in cells.transpose(0, 6, 4, 1, 2, 5, 3)
    ]


class Scan:
    def __init__(self, device: Device, scores: Array, row_of: Array, request: Request) -> None:
        self._device, self._scores, self._row_of, self._request = device, scores, row_of, request
        self._tracks, self._rows = len(row_of), scores.shape[1]

    def run(self, offsets: Array, batches: Sequence[Batch]) -> Pairs:
        """Return the best `keep` targets of each batch for each query, and some more that tie with them."""
        costs = self._rows * (6 * np.diff(offsets) + 512) + 24 * self._request.keep
        runs = split_by_size(np.arange(len(costs)), costs, max(1, int(QUERY_SHARE * self._device.working_bytes)))
        with self._device.claimed():
            try:
                return Pairs.join(
                    [pairs for numbers in runs for pairs in self._scan_batches(numbers, offsets, batches)]
                )
            finally:
                for stream in self._device.streams:
                    stream.wait()

    def _keep(self, values: Array) -> Any:
        return self._device.streams[0].upload(values, self._device.allocate(values.nbytes))

    def _scan_batches(self, numbers: Array, offsets: Array, batches: Sequence[Batch]) -> list[Pairs]:
        """Scan with these queries.

        Two streams take turns, so that one batch is copied in while the other is scanned.
        """
        device, queries, row_of = self._device, [], self._keep(self._row_of)
        for number in numbers.tolist():
            scores = self._scores[offsets[number] : offsets[number + 1]]
            tile = variants.tile_for(len(scores), self._tracks, self._rows, device.shared_bytes)
            images = _tile_images(scores, self._row_of, tile, device.architecture)
            queries.append(_Query(number, tile, list(map(self._keep, images)), self._keep(scores), len(scores)))
        device.streams[0].wait()

        def finish(running: _Running) -> Pairs:
            while (count := int(running.stream.download(running.filled, 1)[0])) > running.room:
                running.stream.wait()
                running = self._start(running.batch, running.stream, queries, row_of, count)
            numbers, places, scores = (
                running.stream.download(running.found, 3 * count).reshape(-1, 3).T.astype(np.int64)
            )
            running.stream.wait()
            return Pairs(numbers, running.batch.targets.start + places, scores)

        found, running = [], deque[_Running]()
        for index, batch in enumerate(batches):
            if len(running) == len(device.streams):
                found.append(finish(running.popleft()))
            room = len(queries) * min(2 * self._request.keep, len(batch.targets))
            running.append(self._start(batch, device.streams[index % len(device.streams)], queries, row_of, room))
        return found + [finish(running.popleft()) for _ in range(len(running))]

    def _start(self, batch: Batch, stream: Stream, queries: Sequence[_Query], row_of: Any, room: int) -> _Running:
        """Queue the scan of a batch with every query, with room for this many results."""
        count, buffers = len(batch.targets), batch.send(stream, self._request.bonuses)
        is_tiled = any(len(query.tiles) > 1 for query in queries)
        scratch = _Scratch(
            scores=stream.scratch(4 * count),
            suspects=stream.zero(stream.scratch(4 + 4 * count), 4),
            edges=stream.scratch(8 * (batch.track_words + count) * is_tiled),
            counts=stream.scratch(4 * variants.BINS),
        )
        running = _Running(batch, stream, stream.zero(stream.scratch(4), 4), stream.scratch(12 * room), room)
        for query in queries:
            self._score(running, buffers, scratch, query, row_of)
            self._select(running, buffers, scratch, query)
        return running

    def _score(self, running: _Running, buffers: Buffers, scratch: _Scratch, query: _Query, row_of: Any) -> None:
        """Queue the kernels that leave the exact score of each target in `scratch.scores`."""
        device, stream, count = self._device, running.stream, len(running.batch.targets)
        targets = (buffers.letters, running.batch.track_words, buffers.offsets)
        limit = 1 << 15 if device.architecture >= DPX_ARCHITECTURE else round(1 / HALF_UNIT)
        scan = variants.gapless(query.tile, self._tracks, len(query.tiles) > 1)
        size = query.tile.shared_bytes(self._tracks, self._rows)
        blocks = device.blocks_for(count * query.tile.group, _SCAN_BLOCKS_PER_PROCESSOR)
        results = (limit - 3 * LARGEST_STEP, scratch.suspects, scratch.scores)
        for index, image in enumerate(query.tiles):
            tile = (image, size // 16, scratch.edges, index == 0, index == len(query.tiles) - 1)
            stream.launch(scan, "scan", blocks, *targets, count, buffers.order, *tile, *results, shared_bytes=size)
        profile = (query.plain, query.length, self._rows, row_of)
        selection, blocks = variants.selection(self._tracks), device.blocks_for(count * variants.THREADS)
        stream.launch(selection, "rescore", blocks, *targets, *profile, scratch.suspects, scratch.scores)

    def _select(self, running: _Running, buffers: Buffers, scratch: _Scratch, query: _Query) -> None:
        """Queue the kernels that append the query's best targets to `running.found`."""
        stream, count = running.stream, len(running.batch.targets)
        selection, blocks = variants.selection(self._tracks), self._device.blocks_for(count)
        ranking = (scratch.scores, buffers.bonuses, count, self._request.min_score, scratch.counts)
        stream.zero(scratch.counts, 4 * variants.BINS)
        stream.launch(selection, "count_ranks", blocks, *ranking, scratch.suspects)
        results = (query.number, running.filled, running.room, running.found)
        stream.launch(selection, "collect", blocks, *ranking, min(self._request.keep, count), *results)

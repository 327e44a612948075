"""The report's view of a superposition, in a real browser."""

import io
import re
import shutil

import gemmi
import numpy as np
import pytest

import kinseek
from browser import evaluate, needs_browser
from foldseek import example_chain, points_of, rotation, write_complex
from helpers import STRUCTURES, hits

pytestmark = needs_browser
KEEP_FILES = "const files = []; window.Blob = class extends Blob { constructor(parts, type) { super(parts, type); files.push(parts[0]); } };"


def page(write, query, target, **options):
    kinseek.search(query, target, **options).write(stream := io.BytesIO(), format="html")
    assert not re.search(rb"https?://", stream.getvalue())
    return write("report.html", stream.getvalue())


def atoms(chain):
    return np.array([residue[0].pos.tolist() for residue in chain])


def test_a_hit_can_be_turned_and_saved(write):
    query = shutil.copy(STRUCTURES / "d1cih__.pdb.gz", write('<img src=x>"é.pdb.gz', ""))
    seen = evaluate(
        page(write, query, STRUCTURES),
        KEEP_FILES
        + """
        click(all("tr.hit")[1]);
        const canvas = all("canvas")[0], picture = () => canvas.toDataURL(), first = picture(), changed = [];
        const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data, colours = [0, 0];
        for (let at = 0; at < pixels.length; at += 4) if (pixels[at + 3]) colours[+(pixels[at] > pixels[at + 2])]++;
        const pointer = (kind, clientX) => canvas.dispatchEvent(new PointerEvent(kind, { clientX }));
        for (const act of [
          () => pointer("pointermove", 50),
          () => { pointer("pointerdown", 0); pointer("pointermove", 80); pointer("pointerup", 80); },
          () => canvas.dispatchEvent(new WheelEvent("wheel", { deltaY: -1 })),
          () => canvas.dispatchEvent(new KeyboardEvent("keydown", { key: "ArrowUp" })),
        ]) { act(); changed.push(picture() !== first); click(all("figcaption button")[0]); }
        const link = all("figcaption a")[0];
        return { colours, changed, reset: picture() === first, name: link.download, file: files[0], images: all("img").length,
                 scheme: link.protocol, head: texts("th"), row: texts("tr.hit:nth-child(2) td") };
        """,
    )
    hit = hits(query, STRUCTURES)[1]
    assert min(seen["colours"]) > 2000 and seen["changed"] == [False, True, True, True] and seen["reset"]
    assert (seen["name"], seen["scheme"], seen["images"]) == (f"_img_src_x____{hit.target}.pdb", "blob:", 0)
    assert seen["row"][seen["head"].index("Query TM-score")] == f"{hit.qtmscore:.2f}"
    saved_query, saved_target = gemmi.read_pdb_string(seen["file"])[0]
    np.testing.assert_allclose(atoms(saved_query), points_of(hit.qca), atol=0.002)
    np.testing.assert_allclose(
        atoms(saved_target), points_of(hit.tca) @ points_of(hit.u).T + points_of(hit.t), atol=0.003
    )
    assert ",".join(str(residue.seqid) for residue in saved_query) == hit.qresnums
    assert gemmi.one_letter_code([residue.name for residue in saved_target]) == hit.tseq


def test_a_multimer_is_shown_whole(write, tmp_path):
    large, small = example_chain("1a5z_A"), example_chain("d1cih__")
    paths = [
        write_complex(tmp_path / name, {"A": (large, np.zeros(3), turn), "B": (small, np.array([0, 30.0, 0]), turn)})
        for name, turn in (("q.cif", np.eye(3)), ("t.cif", rotation([1, 1, 0], 2.0)))
    ]
    script = KEEP_FILES + 'click(all("#queries button")[1]); click(all("tr.hit")[0]); return files[0];'
    chains = list(map(atoms, gemmi.read_pdb_string(evaluate(page(write, *paths, multimer=True), script))[0]))
    assert len(chains) == 4 and np.vstack(chains[:2]) == pytest.approx(np.vstack(chains[2:]), abs=0.02)

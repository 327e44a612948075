"""The report's view of a superposition, in a real browser."""

import gzip
import io
import re
import shutil

import gemmi
import numpy as np
import pytest

import kinseek
from browser import evaluate, needs_browser
from foldseek import example_chain, points_of, rotation, write_complex
from helpers import QUERIES, STRUCTURES, hits, read_fasta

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


LONG_NAMES = [
    "AF-A0A1W2PQ64-F1-model_v4",
    "dimer_unrelaxed_rank_001_alphafold2_multimer_v3_model_2_seed_000",
    "W" * 150,
]


@pytest.mark.parametrize("kind", ["sequences", "structures", "multimers"])
def test_the_table_fits_a_window_of_1300_pixels(kind, write):
    title, text = "A LONG TITLE " * 20, gzip.decompress((STRUCTURES / "1a5z_A.pdb.gz").read_bytes()).decode()
    if kind == "sequences":
        targets = {f"{name} {title}": next(iter(read_fasta(QUERIES).values())) for name in LONG_NAMES}
    else:
        targets = dict.fromkeys(LONG_NAMES, f"TITLE     {title}\n{text}")
    script = """
        click(all("tr.hit")[0]);
        // The widest numbers that a protein gives.
        const [queryRange, targetRange] = all("tr.hit:first-child td").slice(-2);
        queryRange.textContent = "1001-2699";
        targetRange.textContent = "1001-2699 of 2699";
        const overflows = node => node.scrollWidth > node.clientWidth;
        return { width: innerWidth, overflowing: all("html, main, #queries, tr.hit button").filter(overflows).length,
                 names: texts("tr.hit button"), title: all(".description")[0].title };
    """
    seen = evaluate(page(write, targets, targets, multimer=kind == "multimers"), script, width=1300)
    assert seen == {"width": 1300, "overflowing": 0, "names": LONG_NAMES, "title": title.strip()}


def test_the_view_colours_a_prediction_by_its_plddt(write):
    lines = gzip.decompress((STRUCTURES / "d1lfma_.pdb.gz").read_bytes()).decode().splitlines()
    plddts = {number: (95, 95, 80, 60, 30)[number // 21] for number in range(1, 104)}
    model = "TITLE     ESMFOLD V1 PREDICTION FOR INPUT\n" + "".join(
        f"{line[:60]}{plddts[int(line[22:26])] / 100:6.2f}\n" for line in lines if line.startswith("ATOM")
    )
    script = """
        click(all("tr.hit")[1]);
        const [canvas] = all("canvas"), [menu] = all("figure select");
        if (!menu) return null;
        const hasYellow = () => canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data
          .some((red, at, pixels) => at % 4 === 0 && red > 200 && pixels[at + 1] > 0.8 * red && pixels[at + 2] < 40 && pixels[at + 3] === 255);
        const yellow = [hasYellow()];
        menu.selectedIndex = 1;
        menu.dispatchEvent(new Event("change"));
        return { options: texts("option"), yellow: [...yellow, hasYellow()], key: texts(".key > *"), file: files[0] };
    """
    seen = evaluate(page(write, model, STRUCTURES), KEEP_FILES + script)
    assert seen["options"] == ["By side", "pLDDT of query"] and seen["yellow"] == [False, True]
    assert seen["key"] == ["90+", "70-89", "50-69", "under 50", "target"]
    saved = gemmi.read_pdb_string(seen["file"])[0]
    assert [residue[0].b_iso for residue in saved[0]] == list(plddts.values()) and not saved[1][0][0].b_iso
    assert evaluate(page(write, STRUCTURES / "d1lfma_.pdb.gz", STRUCTURES), KEEP_FILES + script) is None

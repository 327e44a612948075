"""Made-up families with HMMER's models, which pyhmmer builds, and proteins that hold their domains."""

import functools
import io

import numpy as np
import pyhmmer

from helpers import mutate, random_protein

AMINO = pyhmmer.easel.Alphabet.amino()
LENGTHS = {"short": 35, "medium": 110, "long": 260, "guest": 70}


@functools.cache
def ancestors():
    rng = np.random.default_rng(1)
    return {name: random_protein(length, rng) for name, length in LENGTHS.items()}


def build(name, ancestor, seed, cutoffs=(25.0, 22.0)):
    rng = np.random.default_rng(seed)
    rows = [pyhmmer.easel.TextSequence(name=str(n), sequence=mutate(ancestor, 0.35, rng)) for n in range(20)]
    msa = pyhmmer.easel.TextMSA(name=name, sequences=rows).digitize(AMINO)
    model = pyhmmer.plan7.Builder(AMINO).build_msa(msa, pyhmmer.plan7.Background(AMINO))[0]
    model.accession, model.description = f"KS{seed:05}.1", f"The {name} family"
    model.cutoffs.gathering, model.cutoffs.trusted, model.cutoffs.noise = cutoffs, (60.0, 50.0), (20.0, 20.0)
    return model


@functools.cache
def text():
    """The family "cousin" is a relative of "medium", and matches its domains less well."""
    own = {**ancestors(), "cousin": mutate(ancestors()["medium"], 0.4, np.random.default_rng(2))}
    stream = io.BytesIO()
    for seed, (name, ancestor) in enumerate(own.items(), 1):
        build(name, ancestor, seed).write(stream)
    return stream.getvalue().decode()


@functools.cache
def proteins():
    """Each family has members from near to beyond its cutoffs. Some proteins have repeats, or a nested domain."""
    rng, own = np.random.default_rng(3), ancestors()

    def member(name, share):
        return mutate(own[name], share, rng)

    def flank():
        return random_protein(rng.integers(5, 60), rng)

    made = {
        f"{name}_{share:.2f} a member": flank() + member(name, share) + flank()
        for name in LENGTHS
        for share in np.linspace(0.2, 0.85, 14)
    }
    host = member("long", 0.25)
    return made | {
        "repeats": "".join(flank() + member("short", share) for share in (0.2, 0.3, 0.75, 0.25)),
        "three": "GSGSAEPAKG".join(member("long", 0.45) for _ in range(3)),
        "nested": host[:130] + member("guest", 0.2) + host[130:],
        "two": member("guest", 0.3) + flank() + member("medium", 0.2),
        "stop": member("guest", 0.3) + "*",
        "odd": member("medium", 0.2).replace("C", "U").replace("N", "B").replace("W", "X"),
        "biased": member("guest", 0.4) + "QQQPQQ" * 30,
        "stranger": random_protein(300, rng),
        "tiny": "M",
    }


def domains_by_pyhmmer(sequences, models=None, **options):
    """Return (protein, model, ends, envelope, bits, bias, the sequence's bits) -> both E-values, as hmmscan gives them."""
    models = list(pyhmmer.plan7.HMMFile(io.BytesIO((models or text()).encode())))
    queries = [pyhmmer.easel.TextSequence(name=name.split()[0], sequence=each).digitize(AMINO) for name, each in sequences.items()]  # fmt: skip
    found = {}
    for hits in pyhmmer.hmmscan(queries, models, cpus=1, **options):
        for hit, domain in ((each, own) for each in hits.reported for own in each.domains.reported):
            own = domain.alignment
            ends = own.target_from, own.target_to, own.hmm_from, own.hmm_to, domain.env_from, domain.env_to
            scores = (round(each, 2) for each in (domain.score, domain.bias, hit.score))
            found[hits.query.name, hit.name, *ends, *scores] = domain.i_evalue, domain.c_evalue
    return found


def domains_of(results, profiles_are_queries=False):
    found = {}
    for hit in (hit for result in results for hit in result.hits):
        sides = [(hit.query, hit.qstart, hit.qend), (hit.target, hit.tstart, hit.tend)]
        (protein, *on_protein), (model, *on_model) = sides[:: -1 if profiles_are_queries else 1]
        scores = (round(each, 2) for each in (hit.bits, hit.bias, hit.seqbits))
        found[protein, model, *on_protein, *on_model, hit.envstart, hit.envend, *scores] = hit.evalue, hit.cevalue
    return found

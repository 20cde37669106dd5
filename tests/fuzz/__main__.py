"""Fuzzes a parser with atheris (the `fuzz` extra), or an API with schemathesis."""

import argparse
import random
import sys
import tempfile
from pathlib import Path

PARSERS = "frames", "invites", "filters", "schemas", "records"
APIS = "broker", "publisher", "subscriber"


def fuzz_parser(name, seconds, seed, folder):
    try:
        import atheris
    except ImportError:
        sys.exit("This needs atheris. Install it with: pip install -e '.[fuzz]'")
    with atheris.instrument_imports(include=["sparmatch_common", "sparmatch_publisher"]):
        from tests.fuzz.targets import TARGETS
    target = TARGETS[name]

    def mutate(data, most, seed):
        if seed % 3 == 0:
            return atheris.Mutate(data, most)
        return target.mutated(random.Random(seed), data)[:most]

    def run(data):
        target.accepts(data)

    corpus = folder / name
    corpus.mkdir(parents=True, exist_ok=True)
    for number, example in enumerate(target.examples):
        (corpus / f"example-{number}").write_bytes(example)
    flags = {
        "max_total_time": seconds,
        "seed": seed,
        "max_len": 8192,
        "timeout": 60,
        "rss_limit_mb": 1024,
        "print_final_stats": 1,
        "artifact_prefix": f"{corpus}-",
    }
    arguments = [sys.argv[0], str(corpus), *(f"-{flag}={value}" for flag, value in flags.items())]
    atheris.Setup(arguments, run, custom_mutator=mutate)
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("name", choices=PARSERS + APIS)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--seed", type=int, default=random.randrange(1, 1 << 31))
    parser.add_argument("--folder", type=Path, help="for the corpus, failing inputs and logs")
    given = parser.parse_args()
    folder = given.folder or Path(tempfile.mkdtemp(prefix="sparmatch-fuzz-"))
    print(f"Seed {given.seed}, in {folder}", flush=True)
    if given.name in PARSERS:
        fuzz_parser(given.name, given.seconds, given.seed, folder)
    else:
        from tests.fuzz.apis import fuzz_api

        fuzz_api(given.name, given.seconds, given.seed, folder)


if __name__ == "__main__":
    main()

"""What several sources give: python tests/benchmarks/sources.py"""

from harness import MIB, Bench


def shares(done):
    return ", ".join(f"{source['blocks'] / done['blocks_received']:.0%}" for source in done["sources"])


def limited(bench, path, *limits):
    return bench.fetch([bench.seed(path, "--upload-limit", limit) for limit in limits]).finish(path)


def main():
    with Bench() as bench:
        path = bench.file(1024 * MIB)
        seeders = [bench.seed(path) for _ in range(3)]
        print("1 GiB from three seeders, who gave", shares(bench.fetch(seeders).finish(path)))
        fetcher = bench.fetch(seeders)
        fetcher.wait("progress", lambda event: event["bytes"] > 400 * MIB)
        seeders[0].process.kill()
        seeders[1].process.kill()
        print("the same, with two killed midway:", shares(fetcher.finish(path)))
    with Bench() as bench:
        path = bench.file(256 * MIB)
        done = bench.fetch([bench.seed(path)]).finish(path)
        print(
            f"256 MiB: {done['blocks_received'] / done['blocks_needed']:.4f} blocks received for each needed"
        )
        one = limited(bench, path, "30M")["at"]
        three = limited(bench, path, *["30M"] * 3)["at"]
        print(f"three at 30 MB/s each: {one / three:.2f} times as fast as one")
        print(
            f"with one 100 times slower: {limited(bench, path, '300K', '30M')['at'] / one:.3f} times the time"
        )


if __name__ == "__main__":
    main()

"""Goodput of the whole command on a long lossy path, beside libtorrent on BBR. Needs root."""

from pathlib import Path
from statistics import median_low

from harness import MBIT, MIB, Bench, arguments, link
from rivals import Fountain, Torrent

# Mid tones, which show on a white page and on a dark one.
GREY, BLUE, ORANGE = "#7d8590", "#2f81f7", "#d1700a"
LEFT, RIGHT, TOP, BOTTOM = 50, 590, 60, 290


def goodput(kind, loss, flags):
    """Mbit/s, and whether the copy was finished."""
    with Bench() as bench:
        shape = link(flags.rtt, up=flags.rate, queue=flags.queue, loss=loss)
        near, far = bench.join([shape, shape]).hosts
        path = bench.file(flags.size * MIB)
        fetcher = kind(bench, path, near).fetch(far).follow()
        fetcher.ended.wait(flags.limit)
        if fetcher.seconds is None:
            return fetcher.bytes / flags.limit / MBIT, False
        fetcher.process.wait()
        fetcher.check(path)
        return flags.size * MIB / fetcher.seconds / MBIT, True


def typical(kind, loss, flags):
    return median_low(goodput(kind, loss, flags) for _ in range(flags.runs))


def plot(flags, ours, theirs):
    def x(loss):
        return round(LEFT + (RIGHT - LEFT) * loss / (max(flags.loss) or 1), 1)

    def y(mbit):
        return round(BOTTOM - (BOTTOM - TOP) * mbit / flags.rate, 1)

    def text(left, top, words, anchor="middle"):
        return f'<text x="{left}" y="{top}" text-anchor="{anchor}">{words}</text>'

    title = f"Goodput in Mbit/s: {flags.size} MiB over {flags.rate:g} Mbit/s, {flags.rtt:g} ms round trip"
    parts = [f"<title>{title}</title>", text(LEFT, 18, title, "start")]
    for mbit in (flags.rate * step / 5 for step in range(6)):
        parts.append(f'<path d="M{LEFT} {y(mbit)}H{RIGHT}" stroke="{GREY}" opacity="0.3"/>')
        parts.append(text(LEFT - 10, y(mbit) + 4, f"{mbit:g}", "end"))
    parts += [text(x(loss), BOTTOM + 20, f"{loss:g}%") for loss in flags.loss]
    parts.append(text((LEFT + RIGHT) / 2, BOTTOM + 42, "packets lost, each way"))
    lines = [
        ("p2pfountain", BLUE, "none", ours),
        ("libtorrent on BBR", ORANGE, "8 4", theirs),
        ("what the loss leaves", GREY, "2 4", [flags.rate * (1 - loss / 100) for loss in flags.loss]),
    ]
    for index, (name, colour, dashes, values) in enumerate(lines):
        pen = f'fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}"'
        points = [(x(loss), y(mbit)) for loss, mbit in zip(flags.loss, values, strict=True)]
        parts.append(f'<polyline points="{" ".join(f"{a},{b}" for a, b in points)}" {pen}/>')
        if colour != GREY:
            parts += [f'<circle cx="{a}" cy="{b}" r="3.5" fill="{colour}"/>' for a, b in points]
        left = LEFT + 175 * index
        parts += [f'<path d="M{left} 38h28" {pen}/>', text(left + 34, 42, name, "start")]
    frame = f'width="620" viewBox="0 0 620 345" font-family="sans-serif" font-size="13" fill="{GREY}"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" role="img" {frame}>', *parts, "</svg>\n"])


def main():
    flags = arguments(
        __doc__,
        size=(128, "MiB"),
        rate=(100.0, "Mbit/s"),
        rtt=(100.0, "ms"),
        queue=(100.0, "ms"),
        loss=([0.0, 1.0, 5.0, 20.0], "percent, each way"),
        limit=(40.0, "seconds, after which a transfer is judged by its progress"),
        runs=(3, "runs to take the median of"),
        no_rival=(False, "leave libtorrent out"),
        plot=("", "write an SVG chart to this file; the rival then runs in any case"),
    )
    flags.loss.sort()
    ours, theirs = [], []
    for loss in flags.loss:
        mbit, whole = typical(Fountain, loss, flags)
        ours.append(mbit)
        line = f"{loss:4g}% loss: {mbit:5.1f} Mbit/s{'' if whole else ' (unfinished)'}"
        line += f", {mbit / (flags.rate * (1 - loss / 100)):.0%} of what the loss leaves"
        if flags.plot or not flags.no_rival:
            rival, whole = typical(Torrent, loss, flags)
            theirs.append(rival)
            line += f"; libtorrent {rival:.1f}{'' if whole else ' (unfinished)'}"
            line += f"; {mbit / rival:.2f}x" if rival else ""
        print(line, flush=True)
    if flags.plot:
        Path(flags.plot).write_text(plot(flags, ours, theirs))


if __name__ == "__main__":
    main()

"""A ladder as SVG: a row for each rung, with the procedure's steps between them."""

from collections.abc import Sequence

from markupsafe import Markup

from testbed.record.trial import Step
from testbed.results.html.svg import element, line, picture, text
from testbed.results.ladder import MOST_RUNGS, Ladder, Rung

_MARGIN, _HEAD, _ROW = 84, 34, 25
_WIDTH, _NARROWEST_LANE = 1080, 110
_STAMP_SECONDS = 1e-5  # a capture rounds its times


def ladder_svg(ladder: Ladder, steps: Sequence[Step] = (), origin: float | None = None) -> Markup:
    """Times are shown from `origin`, or else from the first rung."""
    if origin is None:
        origin = ladder.rungs[0].start if ladder.rungs else 0.0
    gap = max(_NARROWEST_LANE, (_WIDTH - _MARGIN) / max(len(ladder.lanes), 1))
    width = _MARGIN + gap * max(len(ladder.lanes), 1)
    lanes = {lane: _MARGIN + gap * (index + 0.5) for index, lane in enumerate(ladder.lanes)}
    rows: list[tuple[float, Rung | Step | int]] = [(step.start - _STAMP_SECONDS, step) for step in steps]
    rows += [(rung.start, rung) for rung in ladder.rungs]
    if ladder.hidden_rungs:
        rows.append((ladder.rungs[MOST_RUNGS // 2 - 1].start, ladder.hidden_rungs))
    height = _HEAD + _ROW * len(rows) + 12
    parts = [text(_MARGIN - 14, 18, "ms", "end")]
    for lane, x in lanes.items():
        parts += line(x, 26, x, height, "grid"), text(x, 18, lane, "middle lane")
    for index, (time, row) in enumerate(sorted(rows, key=lambda row: row[0])):
        y = _HEAD + _ROW * (index + 1) - 4
        if isinstance(row, Rung):
            parts += text(_MARGIN - 14, y + 3, f"{1000 * (time - origin):.1f}", "end"), _rung(row, lanes, y)
            continue
        words = f"{row} more messages" if isinstance(row, int) else row.name
        outcome = "pass" if isinstance(row, int) else row.outcome
        parts.append(element("rect", x=0, y=y - 14, width=width, height=20, rx=3, kind=f"band {outcome}"))
        parts.append(text(8, y, words if outcome == "pass" else f"{words}: {outcome}", f"step {outcome}"))
    return picture(width, height, "Ladder diagram", parts, "ladder")


def _rung(rung: Rung, lanes: dict[str, float], y: float) -> Markup:
    source, targets = lanes[rung.source], [lanes[lane] for lane in rung.targets]
    left, right = min(source, *targets), max(source, *targets)
    parts = [line(left, y, right, y, "wire"), element("circle", cx=source, cy=y, r=2.5)]
    for target in targets:
        if rung.lost == rung.count:
            parts.append(element("path", d=f"M{target - 4:.0f} {y - 4}l8 8m0 -8l-8 8", kind="cross"))
        else:
            parts.append(element("path", d=f"M{target:.0f} {y}l{-9 if target > source else 9} -4v8z"))
    notes = ["MBMS"] if rung.broadcast else []
    if rung.end - rung.start >= 0.01:
        notes.append(f"over {rung.end - rung.start:.2f} s")
    elif rung.transit:
        notes.append(f"{1000 * rung.transit:.1f} ms on the way")
    note = element("tspan", f" {', '.join(notes)}", kind="note") if notes else Markup()
    towards_left = targets[0] < source
    x, anchor = (source - 8, "end") if towards_left else (source + 8, "start")
    parts.append(element("text", rung.label, note, x=x, y=y - 5, kind=anchor))
    return element("g", *parts, kind=f"rung {rung.kind}" + " mbms" * rung.broadcast + " lost" * bool(rung.lost))

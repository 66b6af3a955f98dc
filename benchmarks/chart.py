"""Draws ratios to Redis as bars, in SVG."""

from html import escape

WIDTH, HEIGHT = 860, 300
LEFT, TOP, BOTTOM = 50, 60, 265
COLOURS = ("#2b6cb0", "#dd8a1e")


def ratio_chart(series: dict[str, dict[str, float]]) -> str:
    """One group of bars for each command, and in it one bar for each series."""
    commands = list(next(iter(series.values())))
    highest = max(1.0, *(ratio for ratios in series.values() for ratio in ratios.values())) * 1.05
    group = (WIDTH - LEFT - 10) / len(commands)
    bar = group * 0.76 / len(series)

    def y_of(ratio: float) -> float:
        return BOTTOM - (BOTTOM - TOP) * ratio / highest

    shapes = [
        f'<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>',
        _text(LEFT, 26, "Request rate as a share of Redis 7.0's", 'font-size="16" font-weight="bold"'),
    ]
    for level in (0, 0.5, 1):
        colour = "#444" if level == 1 else "#ddd"
        shapes.append(f'<path d="M{LEFT} {y_of(level):.0f}H{WIDTH - 10}" stroke="{colour}"/>')
        shapes.append(_text(LEFT - 8, y_of(level) + 4, f"{level:.1f}", 'text-anchor="end"'))
    for row, ((label, ratios), colour) in enumerate(zip(series.items(), COLOURS, strict=True)):
        shapes.append(f'<rect x="{560 + row * 140}" y="15" width="12" height="12" fill="{colour}"/>')
        shapes.append(_text(578 + row * 140, 26, label, ""))
        for column, ratio in enumerate(ratios.values()):
            x, y = LEFT + group * (column + 0.12) + bar * row, y_of(ratio)
            size = f'width="{bar - 2:.0f}" height="{BOTTOM - y:.0f}"'
            shapes.append(f'<rect x="{x:.0f}" y="{y:.0f}" {size} fill="{colour}"/>')
            shapes.append(
                _text(
                    x + bar / 2 - 1,
                    y + 14,
                    f"{ratio:.2f}",
                    'text-anchor="middle" fill="white" font-size="11"',
                )
            )
    for column, command in enumerate(commands):
        shapes.append(_text(LEFT + group * (column + 0.5), BOTTOM + 18, command, 'text-anchor="middle"'))
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" '
    )
    return "\n".join([opening + 'font-size="12">', *shapes, "</svg>\n"])


def _text(x: float, y: float, words: str, attributes: str) -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {attributes}>{escape(words)}</text>'

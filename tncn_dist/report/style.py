"""The page's colours and style sheet. Names and figures never go in here."""

RUN_COLOURS = (
    "#3b6fd4", "#e8762d", "#1f9e78", "#c2479c", "#7d5fd3",
    "#c9a013", "#1aa3c4", "#d6454b", "#6f9a2a", "#9a6b4a",
)  # fmt: skip
RULE_COLOURS = ("#a9b0bc", "var(--strong-rule)", "#b39b7d")

SHEET = """
:root { color-scheme: light dark; --page: #f5f6f8; --card: #fff; --ink: #1c2330; --soft: #5f6978;
  --line: #e3e6eb; --track: #eef0f4; --strong-rule: #4d5666; --warn: #fff4dc; }
@media (prefers-color-scheme: dark) { :root { --page: #12151b; --card: #1b2029; --ink: #e6e9ef;
  --soft: #9aa4b4; --line: #2d3441; --track: #262c38; --strong-rule: #e0e4ea; --warn: #3a3018; } }
* { box-sizing: border-box; }
body { margin: 0; background: var(--page); color: var(--ink);
  font: 14px/1.45 system-ui, -apple-system, "Segoe UI", Roboto, sans-serif; }
main { max-width: 1160px; margin: 0 auto; padding: 32px 20px 48px; }
h1 { font-size: 26px; margin: 0; letter-spacing: -.01em; }
h2 { font-size: 20px; margin: 36px 0 0; }
h3 { font-size: 15px; margin: 0; }
h1, h2, p, .key, .settings td { overflow-wrap: anywhere; }
p { margin: 2px 0 0; color: var(--soft); }
.cards { display: grid; grid-template-columns: repeat(2, minmax(0, 1fr)); gap: 16px; margin-top: 16px; }
.wide { grid-column: 1 / -1; }
@media (max-width: 760px) { figure { grid-column: 1 / -1; } }
figure { margin: 0; padding: 16px 20px; background: var(--card); border: 1px solid var(--line);
  border-radius: 10px; break-inside: avoid; }
figcaption { margin-bottom: 10px; }
figcaption p, .note, small { font-size: 12px; }
.note { margin-top: 10px; }
.warning { margin-top: 12px; padding: 10px 14px; border-radius: 8px;
  background: var(--warn); color: inherit; }
figure .warning, .verdict { margin: 0 0 8px; }
.verdict { color: inherit; }
.ranks td { vertical-align: top; }
.scroll { overflow-x: auto; }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 7px 10px; text-align: left; font-weight: 400; }
th:first-child { padding-left: 0; min-width: 170px; }
thead th { color: var(--soft); font-size: 12px; font-weight: 600; vertical-align: top; }
tbody tr { border-top: 1px solid var(--line); }
small { display: block; color: var(--soft); font-weight: 400; }
.runs td:not(:nth-child(3)) { white-space: nowrap; }
.bars { table-layout: fixed; min-width: 860px; }
.bars th:first-child, .time th:first-child { width: 240px; }
.time td:nth-child(2) { width: 100%; min-width: 260px; }
.time td { white-space: nowrap; }
.time th:first-child { min-width: 240px; }
.bar { display: block; width: 100%; margin: 3px 0; border-radius: 3px; background: var(--track); }
.key { display: inline-flex; align-items: baseline; gap: 7px; }
.key i { flex: none; width: 10px; height: 10px; border-radius: 3px; background: currentColor; }
.key i.dashed { width: 16px; height: 5px; border-radius: 0; border-top: 2px dashed; background: none; }
.legend { display: flex; flex-wrap: wrap; gap: 2px 16px; margin-top: 8px; font-size: 12px; }
.chart { display: block; width: 100%; }
.chart text { fill: var(--soft); font-size: 11.5px; }
.chart .grid { stroke: var(--line); }
.chart .level { stroke: currentColor; stroke-width: 1.5; stroke-dasharray: 5 4; }
.chart polyline { fill: none; stroke: currentColor; stroke-width: 2; stroke-linejoin: round; }
.chart circle { fill: currentColor; }
summary { margin-top: 10px; color: var(--soft); cursor: pointer; }
@media print { body { background: none; } * { print-color-adjust: exact; } }
"""

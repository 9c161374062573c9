"""Join the demo's forecast and plan on one page: python one_page.py FOLDER"""

import json
import re
import sys
from pathlib import Path

OPENING = """<section><h1>Italy, at the end of February 2021</h1>
<p>The counts of beds, the deliveries of doses, the ages and the contacts are real. The severity of
the disease, the vaccine's effect, the tiers, their cost and the limit on beds are illustrative. So
this shows how jaxepi is used, and is no verdict on what Italy did.</p>
<p><b>The forecast.</b> From the counts until 28 February alone, its 95% band held {inside} of the
{later} daily counts of beds that followed. It knew nothing of the variant that was spreading, or of
March's rules. <a href="forecast/report.html">Its own page</a> has more.</p>{chart}
<small>Data: Dipartimento della Protezione Civile and the Italian government (CC BY 4.0), and Mistry
et al. 2021 (Apache 2.0). <a href="SOURCES.md">Sources and changes</a>.</small></section>"""

folder = Path(sys.argv[1])
summary = json.loads((folder / "forecast/summary.json").read_text("utf-8"))
figures = summary["fit"]["series"]["beds"]["forecast"]
chart = re.search("<figure>.*?</figure>", (folder / "forecast/report.html").read_text("utf-8"))
assert chart is not None
opening = OPENING.format(
    inside=figures["inside_95"],
    later=figures["counts"],
    chart=f'<div class="charts">{chart[0]}</div>',
)
plan = (folder / "plan/report.html").read_text("utf-8")
(folder / "report.html").write_text(plan.replace("<main>", f"<main>{opening}", 1), "utf-8")
print(f"Open {folder / 'report.html'}.")
